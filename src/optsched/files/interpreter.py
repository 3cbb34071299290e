"""A name for this Python that survives being pasted into a shell command."""

import hashlib
import shlex
import sys
from pathlib import Path

from optsched.files.results import atomic_path


def shell_safe_python(folder: str) -> str:
    """`sys.executable`, or where that would need quotes, a script in `folder` that starts it."""
    quoted = shlex.quote(sys.executable)
    if quoted == sys.executable:
        return quoted
    launcher = Path(folder, f"python-{hashlib.sha256(quoted.encode()).hexdigest()[:12]}")
    if not launcher.exists():
        with atomic_path(launcher) as temporary:
            temporary.write_text(f'#!/bin/sh\nexec {quoted} "$@"\n', encoding="utf-8")
            temporary.chmod(0o755)
    return str(launcher)
