from taskmix.cli.commands.running import serve as serve
