from taskmix.cli.commands.operating import rollback as rollback
