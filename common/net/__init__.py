"""Network I/O that daemons and clients share: RPC, ZeroMQ, MQTT, metrics and logs."""
