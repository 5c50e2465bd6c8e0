"""Makes a mesh's keys, certificates and configs."""
