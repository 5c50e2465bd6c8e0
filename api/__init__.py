"""Storage daemons that keep sensor data alive when most of the network dies."""

__version__ = "0.1.0"
