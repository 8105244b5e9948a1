from fieldbridge_cli import main

main()
