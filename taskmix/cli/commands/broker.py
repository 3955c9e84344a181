from taskmix.cli.commands.running import broker as broker
