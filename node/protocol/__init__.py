"""A node's protocol as a sans-I/O state machine.

A driver feeds it events and the time, and carries out its effects. Nothing here touches a socket, a
clock, a file or global randomness, so the daemon and the simulator run the same objects. Start at
`node.Node`.
"""
