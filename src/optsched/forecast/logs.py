"""The first release's home of `Log` and `read_log`, which now live in `optsched.logs`."""

from optsched.logs import Log, read_log

__all__ = ["Log", "read_log"]
