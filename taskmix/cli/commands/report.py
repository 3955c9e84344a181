from taskmix.cli.commands.offline import report as report
