"""Run a page of the manual as it is written.

A `console` block holds commands after "$ ", each with its output, in which a line "..." stands for
lines left out. A `python` block is a program. `sh` blocks install or take long, and are not run.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
_BLOCK = re.compile(r"^```(console|python)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
_NUMBER = re.compile(r"[-+−]?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")


def examples(page):
    """Each example as (shell command, the output shown), in order."""
    for kind, body, printed in _BLOCK.findall((ROOT / page).read_text(encoding="utf-8")):
        if kind == "python":
            yield f"python -c {shlex.quote(body)}", printed
        else:
            for session in re.split(r"^\$ ", body, flags=re.M)[1:]:
                command, _, shown = session.partition("\n")
                yield command, shown


def run(command, folder):
    """Run in a folder that has the examples, as a clone does. Returns all that a terminal shows."""
    shutil.copytree(ROOT / "examples", folder / "examples", dirs_exist_ok=True)
    python = shlex.quote(sys.executable)
    functions = (
        f'python() {{ {python} "$@"; }}; '
        'optsched() { python -c "from optsched.cli.main import main; main()" "$@"; }; '
    )
    done = subprocess.run(
        ["bash", "-c", functions + command],
        cwd=folder,
        env=os.environ | {"PYTHONUNBUFFERED": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}"
    return done.stdout


def check_page(page, folder):
    """Every example succeeds, and prints the lines shown. Returns what each printed.

    Numbers are left out of the comparison: times and last digits differ between machines.
    """
    outputs = []
    for command, shown in examples(page):
        outputs.append(printed := run(command, folder))
        lines = iter(map(_words, printed.splitlines()))
        for line in shown.splitlines():
            if line.strip() not in ("", "..."):
                assert _words(line) in lines, f"{command} no longer prints:\n{line}\n\n{printed}"
    return outputs


def _words(line):
    return _NUMBER.sub("#", line).split()
