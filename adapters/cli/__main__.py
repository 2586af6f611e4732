from adapters.cli.entry import main

main()
