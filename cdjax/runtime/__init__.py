"""Deals with devices, hosts, storage and the process. It knows nothing of change detection."""

from cdjax.runtime.cores import usable_cores
from cdjax.runtime.errors import Finding, UserError, first_line, name_some, on_command_line, or_raise
from cdjax.runtime.errors import quoting_arguments, require, unknown, warning
from cdjax.runtime.paths import user_path
