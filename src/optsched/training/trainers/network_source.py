"""The file that builds a user's network. Naming runs reads it; only training runs it."""

import ast
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from optsched.errors import InputError
from optsched.training.trainers.recipe import short_hash


def split_name(network: str) -> tuple[Path, str]:
    """The file and the function of `FILE.py:FUNCTION`."""
    file, _, function = network.rpartition(":")
    return Path(file).expanduser(), function


def source_digest(network: str) -> str:
    """A hash of the file's code, and of the modules beside it that it imports.

    Comments, docstrings and layout do not count.
    """
    file = split_name(network)[0]
    code: dict[Path, str] = {}
    waiting = [file]
    while waiting:
        if (path := waiting.pop()) not in code:
            tree = _parse(path)
            waiting += _imported(tree, path, file.parent)
            code[path] = ast.unparse(_WithoutDocstrings().visit(tree))
    return short_hash(sorted(code.values()))


def check_takes_width(network: str) -> None:
    """Refuse a function that would build the same network at every width."""
    file, function = split_name(network)
    for node in _parse(file).body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and node.name == function:
            inits = (
                n for n in node.body if isinstance(n, ast.FunctionDef) and n.name == "__init__"
            )
            called = node if isinstance(node, ast.FunctionDef) else next(inits, None)
            if called is None or called.args.kwarg:
                continue
            if "width" not in [each.arg for each in called.args.args + called.args.kwonlyargs]:
                raise InputError(f"{network} takes no width; give it one, or set widths to [].")


def _parse(path: Path) -> ast.Module:
    try:
        return ast.parse(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"Cannot read the network's file {path}: {error.strerror}.") from error
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not valid Python: {error}.") from error


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node


def _imported(tree: ast.Module, path: Path, root: Path) -> Iterator[Path]:
    for node in ast.walk(tree):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        level, module = getattr(node, "level", 0), getattr(node, "module", None) or ""
        for alias in node.names:
            place = path.parent.joinpath(*[".."] * (level - 1)) if level else root
            for part in filter(None, f"{module}.{alias.name}".split(".")):
                place = place / part
                found = (place.with_name(f"{part}.py"), place / "__init__.py")
                yield from (each.resolve() for each in found if each.is_file())


@contextmanager
def blamed_on(network: str) -> Iterator[None]:
    """Report an error in a user's code with its traceback, as theirs to mend."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        traceback.print_exc()
        raise InputError(f"{network} raised {type(error).__name__}: {error}") from error


def load_builder(network: str, digest: str | None, offered: dict[str, int]) -> Callable[[], Any]:
    """The function, given those of the `offered` arguments that it names."""
    file, name = split_name(network)
    if source_digest(network) != digest:
        raise InputError(f"{file} was edited after this run was planned; start Snakemake again.")
    if (folder := str(file.absolute().parent)) not in sys.path:
        sys.path.insert(0, folder)
    spec = spec_from_file_location("optsched_network", file)
    assert spec is not None
    module = sys.modules[spec.name] = module_from_spec(spec)
    with blamed_on(network):
        # Python's cached bytecode can miss an edit that keeps the file's size.
        exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), module.__dict__)
    if not callable(function := getattr(module, name, None)):
        raise InputError(f"{file} has no function or class called {name}.")
    signature = inspect.signature(function)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    given = {
        key: value for key, value in offered.items() if takes_any or key in signature.parameters
    }
    try:
        signature.bind(**given)
    except TypeError as error:
        raise InputError(f"{network}: {error}. It can take {', '.join(offered)}.") from None
    print(f"Building {name}({', '.join(f'{k}={v}' for k, v in given.items())}).", flush=True)
    return partial(function, **given)
