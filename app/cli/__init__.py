"""The `taskmix` command."""
