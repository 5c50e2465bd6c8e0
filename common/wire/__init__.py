"""The requests that a node answers, and its replies."""
