from taskmix.cli.commands.offline import tasks as tasks
