from anyk.cli.main import main

main()
