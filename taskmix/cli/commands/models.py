from taskmix.cli.commands.inspecting import models as models
