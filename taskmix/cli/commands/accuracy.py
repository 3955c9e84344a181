from taskmix.cli.commands.inspecting import accuracy as accuracy
