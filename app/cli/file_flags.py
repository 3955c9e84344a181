"""The flags of every command that reads a FILE."""

from taskmix.cli.flags import flags_of
from taskmix.files.options import TableOptions

file_flags = flags_of(TableOptions, "table")
