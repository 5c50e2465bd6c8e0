"""The `slices` scheme, which also carries the segments of every other scheme."""
