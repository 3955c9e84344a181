from taskmix.cli.commands.operating import redrive as redrive
