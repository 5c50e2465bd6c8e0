"""Remote calls across the mesh: relaying, route discovery, access control and rate limits."""
