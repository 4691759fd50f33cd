from dynsim.cli.main import main

main()
