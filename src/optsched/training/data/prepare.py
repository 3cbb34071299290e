"""Prepare data under its name, and never put other content under a name that is in use."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.files.results import read_json
from optsched.training.data.corpus import c4_shard
from optsched.training.data.identity import RUNS, Content
from optsched.training.data.images import prepare_images
from optsched.training.data.own_images import prepare_own_images
from optsched.training.data.tokens import prepare_tokens

_CONVERTERS: dict[str, Callable[..., None]] = {
    "images": prepare_images,
    "own_images": prepare_own_images,
    "tokens": prepare_tokens,
}
_TOKENS_AT_ONCE = 2**24


def prepare(kind: str, folder: str, content: dict[str, Any], arguments: dict[str, Any]) -> None:
    """Convert the files that `content` describes into `folder`, and record that they were.

    Earlier releases kept no record. Their data is made again beside itself, once, and compared.
    """
    target, files = Path(folder), Content(**content)
    unrecorded, existed = files.unrecorded(target.name), (target / "dataset.json").exists()
    same = not (existed and unrecorded) or _comes_out_the_same(kind, target, unrecorded, arguments)
    if same:
        _CONVERTERS[kind](folder, **arguments)
        same = not unrecorded or _digests_in_runs(target.name) <= {_header(target)["digest"]}
    if same:
        return files.record(target.name)
    files.record(files.own_name)
    if not existed:
        shutil.rmtree(target)
    raise InputError(
        f"The files in {files.place} are not those that {target.name} was made from. Its runs "
        "are kept. Start Snakemake again to train on these files, into new folders."
    )


def _header(folder: Path) -> dict[str, Any]:
    return read_json(folder / "dataset.json", "dataset")


def _comes_out_the_same(
    kind: str, target: Path, unrecorded: set[str], arguments: dict[str, Any]
) -> bool:
    old = _header(target)
    if kind == "tokens":
        unread = {c4_shard("train", i) for i in range(old["part"] + 1, arguments["c4_shards"])}
        if unrecorded <= unread:
            return True
        arguments = arguments | {"tokens": old["train"]}
    print(f"Checking that {target} was made from these files.", flush=True)
    # The next job to lock `target` clears this away, if a kill leaves it.
    with tempfile.TemporaryDirectory(dir=target, prefix=".partial-") as scratch:
        try:
            _CONVERTERS[kind](scratch, **arguments)
        except InputError:
            # Text that ends before the old text did leaves its header, and is simply other text.
            if not Path(scratch, "dataset.json").exists():
                raise
        if _header(Path(scratch))["digest"] != old["digest"]:
            return False
        # The digest of text covers only its held-out tokens, as the others can be added to.
        return kind != "tokens" or _same_tokens(target, Path(scratch), old["train"])


def _same_tokens(first: Path, second: Path, count: int) -> bool:
    for start in range(0, count, _TOKENS_AT_ONCE):
        block = min(_TOKENS_AT_ONCE, count - start)
        a, b = (
            np.fromfile(f / "train.bin", "<u2", block, offset=2 * start) for f in (first, second)
        )
        if not np.array_equal(a, b):
            return False
    return True


def _digests_in_runs(name: str) -> set[str]:
    """What the runs on the data called `name` were trained on, by one run of each recipe."""
    results = (next(recipe.glob("*/result.json"), None) for recipe in RUNS.glob("*/*_seed*/"))
    settings = (read_json(path, "run")["parameters"] for path in results if path)
    return {each["data_digest"] for each in settings if each["data"] == name}
