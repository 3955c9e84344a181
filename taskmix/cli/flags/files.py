"""The flags of every command that reads a FILE."""

from taskmix.cli.flags.declaring import flag, flags_of
from taskmix.files.options import TableOptions

file_flags = flags_of(TableOptions, "table")
skip_bad_flag = flag("--skip-bad", is_flag=True, help="Warn of JSON lines that can't be used, and go on.")
