"""The public names and the commands of whichever optsched is first on the path.

To record a release: PYTHONPATH=RELEASE/src python tests/support/surface.py > FILE.json
"""

import json
from pathlib import Path

import griffe
import typer

import optsched
from optsched.cli.main import app

_MODULES = ("schedules", "model", "control", "asymptotics", "forecast", "logs", "export")
_ADAPTERS = ("torch", "transformers", "olmo", "lightning", "optax")
_OTHERS = ("scaling.fit_exponent", "scaling.local_exponents", "project.init_project")


def surface():
    # Read as source, so that the adapters need none of their libraries.
    package = griffe.load("optsched", search_paths=[Path(optsched.__file__).parents[1]])
    modules = [*_MODULES, *(f"integrations.{name}" for name in _ADAPTERS)]
    paths = [f"{module}.{name}" for module in modules for name in package[module].exports]
    names = {}
    for path in (*paths, *_OTHERS):
        thing = package[path]
        names[path] = _arguments(thing)
        if thing.is_class:
            for name, member in thing.all_members.items():
                if not name.startswith("_"):
                    names[f"{path}.{name}"] = _arguments(member)
    commands = {
        name: [flag for each in command.params for flag in each.opts if flag.startswith("-")]
        for name, command in typer.main.get_command(app).commands.items()
    }
    return {"top": list(optsched.__all__), "names": names, "commands": commands}


def _arguments(thing):
    """Each argument as "name", with "*" before it if keyword-only and "=" after it if optional."""
    if thing.is_attribute:
        return []
    return [
        "*" * (each.kind.value == "keyword-only") + each.name + "=" * (not each.required)
        for each in thing.parameters
        if each.name != "self"
    ]


if __name__ == "__main__":
    found = surface()
    rows = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in found["names"].items()]
    print(f'{{"top": {json.dumps(found["top"])},\n"commands": {json.dumps(found["commands"])},')
    print('"names": {\n' + ",\n".join(rows) + "\n}}")
