"""Run by path, with the training Python: `launch.py TASK JSON`, or `launch.py SCRIPT.py ARGS`.

optsched is installed beside the theory's packages, whose NumPy would break OLMo. So this loads
the one package from where it lies, and puts nothing on the import path.
"""

import runpy
import shlex
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

_OTHER_PYTHON = "Training needs Python 3.11 or 3.12; name one as training_python or base_python."


def _pins(package: Path) -> Path:
    """The project's own pins, or the installed ones, or those of a clone."""
    places = (Path(), package / "_project", package.parents[1])
    found = [place / "envs/training.txt" for place in places]
    return next((path for path in found if path.is_file()), found[0])


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036 (any Python can be named as training_python)
        sys.exit(f"Error: {sys.executable} is too old. {_OTHER_PYTHON}")
    here = Path(__file__).resolve().parent
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != here]
    spec = spec_from_file_location("optsched", here.parents[1] / "__init__.py")
    assert spec is not None and spec.loader is not None
    sys.modules["optsched"] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules["optsched"])
    try:
        if sys.argv[1].endswith(".py"):
            del sys.argv[0]
            runpy.run_path(sys.argv[0], run_name="__main__")
        else:
            from optsched.training.jobs.tasks import main

            main(*sys.argv[1:])
    except ModuleNotFoundError as error:
        install = [sys.executable, "-m", "pip", "install", "-r", str(_pins(here.parents[1]))]
        remedy = f"Install the missing packages with: {shlex.join(install)}"
        if sys.version_info >= (3, 13):
            remedy = _OTHER_PYTHON
        sys.exit(f"Error: {sys.executable} has no {error.name}. {remedy}")
