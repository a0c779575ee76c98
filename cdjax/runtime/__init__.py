"""Deals with devices, hosts, storage and the process. It knows nothing of change detection."""

from cdjax.runtime.buckets.bucket import Bucket, is_remote
from cdjax.runtime.cores import usable_cores
from cdjax.runtime.errors import Finding, UserError, first_line, name_some, on_command_line, or_raise
from cdjax.runtime.errors import quoting_arguments, require, unknown, warning
from cdjax.runtime.files import cache_folder, path_within, plain_path, read_json, replacing, replacing_all
from cdjax.runtime.files import require_version, sidecars_of, write_json, write_text, write_utf8, writing
