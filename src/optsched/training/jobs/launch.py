"""Run by path, with the training Python: `launch.py TASK JSON`, or `launch.py SCRIPT.py ARGS`.

optsched is installed beside the theory's packages, whose NumPy would break OLMo. So this loads
the one package from where it lies, and puts nothing on the import path.
"""

import runpy
import shlex
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

if __name__ == "__main__":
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
        sys.exit(
            f"Error: {sys.executable} has no {error.name}; install the missing packages with: "
            f"{shlex.quote(sys.executable)} -m pip install -r envs/training.txt"
        )
