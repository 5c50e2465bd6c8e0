"""The parts of the `mix` scheme: a `tree`, the `gathering` of packets up it, and `deals` down."""
