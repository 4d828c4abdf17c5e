"""`python -m pelcli` is the `pel` command."""

from pelcli.cli.main import main

main()
