"""`python -m taskmix`, which is the `taskmix` command."""

from taskmix.cli.main import main

main()
