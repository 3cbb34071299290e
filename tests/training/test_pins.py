"""envs/training.txt is enough to train. The tests install more, which could hide a gap."""

import json
import subprocess
import sys
from importlib import metadata

from miniature import REPOSITORY
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

# Asked of a new process, as other tests' imports put setuptools' vendored packages on the path.
LIST_OWNERS = "import importlib.metadata as m, json; print(json.dumps(m.packages_distributions()))"
IMPORT_ALL = """
import importlib, pkgutil, sys
sys.modules.update(dict.fromkeys(sys.argv[1:]))  # Importing any of these now fails.
# Libraries look for optional packages by their metadata, so that is hidden too.
from importlib import metadata
owners, find = metadata.packages_distributions(), metadata.Distribution.from_name
hidden = {owner.lower() for module in sys.argv[1:] for owner in owners[module]}
hidden -= {owner.lower() for module in owners if module not in sys.argv for owner in owners[module]}
metadata.Distribution.from_name = lambda name: find("absent" if name.lower() in hidden else name)
import optsched.cluster.preflight.job, optsched.training.jobs.tasks
import optsched.training.runs.closed_loop, optsched.training.trainers as trainers
for module in pkgutil.iter_modules(trainers.__path__, f"{trainers.__name__}."):
    importlib.import_module(module.name)
"""


def installed_by(lines):
    """The distributions that pip installs for these requirements."""
    seen, waiting = set(), [Requirement(line) for line in lines]
    while waiting:
        wanted = waiting.pop()
        for extra in {"", *wanted.extras}:
            if (entry := (canonicalize_name(wanted.name), extra)) not in seen:
                seen.add(entry)
                needs = map(Requirement, metadata.requires(wanted.name) or [])
                waiting += [n for n in needs if not n.marker or n.marker.evaluate({"extra": extra})]
    return {name for name, _ in seen}


def test_training_imports_only_what_its_pins_install():
    lines = (REPOSITORY / "envs/training.txt").read_text().splitlines()
    pinned = installed_by(line for line in lines if line and not line.startswith("#"))
    owners_of = json.loads(subprocess.check_output([sys.executable, "-c", LIST_OWNERS]))
    absent = [
        module
        for module, owners in owners_of.items()
        if not {*pinned, "optsched"} & set(map(canonicalize_name, owners))
    ]
    assert "pytest" in absent
    done = subprocess.run(
        [sys.executable, "-c", IMPORT_ALL, *absent], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
