"""Entry point of `python -m anyk`."""

from anyk.cli.main import main

main()
