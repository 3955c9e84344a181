from taskmix.cli.commands.operating import quarantine as quarantine
