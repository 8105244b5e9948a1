"""One module a command. `fieldbridge_cli.app` lists them."""
