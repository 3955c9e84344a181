from taskmix.cli.commands.operating import forget as forget
