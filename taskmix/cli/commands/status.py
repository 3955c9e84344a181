from taskmix.cli.commands.inspecting import status as status
