from taskmix.cli.commands.offline import predict as predict
