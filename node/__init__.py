"""The storage daemon: the protocol, and the sockets and database that drive it."""
