from taskmix.cli.commands.offline import fit as fit
