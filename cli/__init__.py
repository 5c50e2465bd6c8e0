"""The `anyk` command: one thin module per subcommand."""
