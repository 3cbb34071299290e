"""The training environment: the Python that it is built from, its torch, and the site's setup."""

import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from optsched.config.load import Config
from optsched.errors import InputError
from optsched.files.results import atomic_path

# OLMo needs NumPy 1, which has no wheels for Python 3.13.
SUPPORTED_PYTHONS = ("3.11", "3.12")
_TORCH_PIN = re.compile(r"(torch|torchvision)==[\d.]+")
_WITH_SETUP = """\
#!/usr/bin/env bash
# Written by optsched from cluster.setup in config.yaml; edit it there.
optsched_command=("$@")
set --
if ! type module > /dev/null 2>&1; then  # A batch job may not inherit this function.
    for file in /etc/profile.d/*lmod.sh /etc/profile.d/*modules.sh; do
        if [ -r "$file" ]; then . "$file"; fi
    done
fi
optsched_failed() {{ echo "Error: this line of cluster.setup failed: $1" >&2; exit 2; }}
{lines}
exec {program} "${{optsched_command[@]}}"
"""


def folder(config: Config) -> str:
    """Each build of torch has its own environment, as their CUDA libraries overwrite each other.

    Args:
        config: The whole configuration.
    """
    return f".venv-training-{config.torch_build}" if config.torch_build else ".venv-training"


def check_base_python(config: Config, setup: Sequence[str]) -> None:
    """Refuse a Python that the pins do not support, before anything is downloaded.

    Args:
        config: The whole configuration.
        setup: Shell lines to run before that Python.
    """
    if not _is_usable(config, setup) and (problem := _unfit(_base_python(config), setup)):
        example = next(filter(shutil.which, ("python3.12", "python3.11")), "/path/to/python3.12")
        raise InputError(
            f"The training environment needs Python {' or '.join(SUPPORTED_PYTHONS)}, but "
            f"{problem}. Name one in config.yaml, as in `base_python: {example}`, or set "
            "training_python to a Python that has the training packages. The theory needs neither."
        )


def build(config: Config, pins: Path, setup: Sequence[str], log: Path) -> None:
    """Make the environment, or bring the one that is there in line with the pins.

    Args:
        config: The whole configuration.
        pins: The file of pinned requirements.
        setup: Shell lines to run before each command.
        log: Where pip reports.
    """
    python = f"{folder(config)}/bin/python"
    commands = [[python, "-m", "pip", "install", *_pip_arguments(config, pins)]]
    if not _is_usable(config, setup):
        check_base_python(config, setup)
        commands.insert(0, [_base_python(config), "-m", "venv", "--clear", folder(config)])
    with log.open("w", encoding="utf-8") as stream:
        for command in commands:
            if subprocess.run(_after(setup, command), stdout=stream, stderr=stream).returncode:
                raise InputError(
                    f"The training environment could not be built; {log} has the reason. It needs "
                    "7 GB, a package index, and a torch_build that exists for the pinned torch."
                )


def _base_python(config: Config) -> str:
    if config.base_python:
        return str(Path(config.base_python).expanduser())
    return getattr(sys, "_base_executable", sys.executable)


def _is_usable(config: Config, setup: Sequence[str]) -> bool:
    """Whether an earlier attempt left an environment that pip can go on with."""
    programs = Path(folder(config), "bin")
    return (programs / "pip").exists() and not _unfit(str(programs / "python"), setup)


def _after(setup: Sequence[str], command: list[str]) -> list[str]:
    return [with_setup("env", setup, Path(".snakemake/after-setup")), *command]


def _unfit(python: str, setup: Sequence[str]) -> str:
    """Why the pins cannot be installed with this Python, or nothing if they can."""
    ask = [python, "-c", "import sys; print('%d.%d' % sys.version_info[:2])"]
    done = subprocess.run(_after(setup, ask), capture_output=True, text=True)
    if done.returncode:
        return f"{python} did not start ({done.stderr.strip()})"
    version = done.stdout.strip().rpartition("\n")[2]
    return "" if version in SUPPORTED_PYTHONS else f"{python} is Python {version}"


def _pip_arguments(config: Config, pins: Path) -> list[str]:
    arguments = ["-r", str(pins)]
    if build := config.torch_build:
        lines = (_TORCH_PIN.match(line) for line in pins.read_text(encoding="utf-8").splitlines())
        # The pin torch==X is met by X+cu126, so naming that as well picks the build.
        arguments += [f"{line[0]}+{build}" for line in lines if line]
        arguments += ["--extra-index-url", f"{config.torch_index.rstrip('/')}/{build}"]
    return arguments


def with_setup(program: str, setup: Sequence[str], script: Path) -> str:
    """A command that runs the site's lines and then becomes `program`.

    The script keeps its name when the lines change, so that changing them reruns no job.

    Args:
        program: The program to start.
        setup: Shell lines. With none, the result is `program` itself.
        script: Where to write the script.
    """
    if not setup:
        return program
    quoted = (shlex.quote(line) for line in setup)
    lines = "\n".join(f"eval {line} || optsched_failed {line}" for line in quoted)
    text = _WITH_SETUP.format(lines=lines, program=shlex.quote(program))
    if not script.is_file() or script.read_text(encoding="utf-8") != text:
        with atomic_path(script) as temporary:
            temporary.write_text(text, encoding="utf-8")
            temporary.chmod(0o755)
    return str(script)
