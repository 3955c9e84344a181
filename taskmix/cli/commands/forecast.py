from taskmix.cli.commands.offline import forecast as forecast
