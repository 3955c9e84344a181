from taskmix.cli.commands.inspecting import watch as watch
