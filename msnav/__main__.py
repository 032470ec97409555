from msnav.cli.main import main

main()
