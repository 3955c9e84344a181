from taskmix.cli.commands.offline import evaluate as evaluate
