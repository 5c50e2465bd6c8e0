"""Requests that are relayed through the mesh, for clients and for the node itself."""
