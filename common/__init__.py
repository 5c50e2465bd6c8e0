"""What nodes and collectors share: arithmetic, data formats, messages, keys and settings."""
