"""A hash of the code behind a result, so that the workflow reruns exactly what is stale."""

import ast
import hashlib
from functools import cache
from pathlib import Path

from optsched._released import MOVED

_ROOT = Path(__file__).parents[2]


def fingerprint(*modules: str) -> str:
    """Hash these optsched modules and all that they import, but not comments or docstrings."""
    seen: set[str] = set()
    waiting = list(modules)
    while waiting:
        module = waiting.pop()
        if module not in seen:
            seen.add(module)
            waiting += _parse(module)[1]
    return hashlib.sha256("".join(_parse(name)[0] for name in sorted(seen)).encode()).hexdigest()


def _source(module: str) -> Path:
    path = _ROOT.joinpath(*MOVED.get(module, module).split("."))
    # A package that became a module leaves its __pycache__ behind in a clone.
    return path / "__init__.py" if (path / "__init__.py").is_file() else path.with_suffix(".py")


@cache
def _parse(module: str) -> tuple[str, list[str]]:
    tree = ast.parse(_source(module).read_bytes())
    imported = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                imported.append(submodule if _source(submodule).is_file() else node.module)
        elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = ""
    return ast.dump(tree), [name for name in imported if name.startswith("optsched.")]
