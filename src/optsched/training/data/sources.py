"""Where each model's data comes from, and the task that prepares it."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from optsched.config.experiments import Dataset, LanguageSweep, ResNetSweep
from optsched.config.load import Config
from optsched.errors import InputError
from optsched.training.data.corpus import c4_shard, shard_path, text_files, visible_files
from optsched.training.data.identity import Content, file_digest, folder_digest, in_hex
from optsched.training.data.images import CLASSES, LABELS, as_saved
from optsched.training.data.own_images import channels_and_classes
from optsched.training.data.stream import stream_label
from optsched.training.data.tokens import whole_windows
from optsched.training.trainers.recipe import short_hash


@dataclass(frozen=True)
class Download:
    """A file to fetch. Without a checksum, the one that the server announces is used."""

    path: str
    url: str
    checksum: str | None
    megabytes: float


@dataclass(frozen=True)
class Data:
    """`name` covers all that shapes the data but its length and where its files lie.

    `local` says that the files are the user's and within reach, so that they can have changed.
    `kind` and `arguments` are for `prepare`.
    """

    content: Content
    local: bool
    label: str
    amount: int
    downloads: list[Download]
    prepared_megabytes: float
    kind: str
    arguments: dict[str, Any]

    @cached_property
    def name(self) -> str:
        """The name that recipes and the prepared folder have."""
        return self.content.name()

    @property
    def folder(self) -> str:
        """Where the prepared data lies."""
        return f"data/prepared/{self.name}"

    @property
    def marker(self) -> str:
        """The file that says that `amount` of it is ready, and comes from these files."""
        files = f"_{short_hash(self.content.digests)}" if self.local else ""
        return f"{self.folder}/{self.amount}{files}.ready"

    def channels_and_classes(self) -> tuple[int, int]:
        """Of images, before they are prepared. Files that are out of reach count as CIFAR's."""
        if self.kind == "own_images" and self.local:
            with suppress(InputError):  # Preparing them reports it.
                return channels_and_classes(self.arguments["train_files"])
        return 1 if self.arguments.get("data") == "fashion_mnist" else 3, CLASSES


def _local(path: str) -> str:
    return str(Path(path).expanduser())


def _examples(sweep: ResNetSweep | LanguageSweep) -> int:
    return sweep.batch * max(*sweep.horizons, sweep.width_horizon if sweep.widths else 0)


def _digests(
    files: dict[str, Path], checksums: Mapping[str, str], downloaded: bool
) -> dict[str, str]:
    """A download is known by its checksum before it is fetched; a copy, by reading it."""
    if downloaded:
        return {role: in_hex(checksums[role]) for role in files if role in checksums}
    return {
        role: folder_digest(path, visible_files(path))
        if path.is_dir()
        else file_digest(path, checksums.get(role))
        for role, path in files.items()
        if path.exists()
    }


def image_data(config: Config, sweep: ResNetSweep) -> Data:
    """The images that a ResNet sweep needs."""
    if sweep.data in config.experiments.datasets:
        return _own_images(config.experiments.datasets[sweep.data], sweep)
    source = getattr(config.experiments.sources, sweep.data)
    copy = getattr(config, f"{sweep.data}_dir")
    folder = _local(copy) if copy else f"data/downloads/{sweep.data}"
    downloads = [
        Download(f"{folder}/{n}", f"{source.url}/{n}", source.checksums[n], source.megabytes)
        for n in ([] if copy else source.train + source.held_out)
    ]
    shaping = {"data": sweep.data, "image_size": sweep.image_size, "held_out": sweep.held_out}
    label, examples = _label_and_examples(LABELS[sweep.data], sweep)
    arguments = shaping | {
        "train_files": [f"{folder}/{name}" for name in source.train],
        "held_out_files": [f"{folder}/{name}" for name in source.held_out],
        "examples": examples,
    }
    files = {name: as_saved(Path(folder, name)) for name in source.train + source.held_out}
    name = f"{sweep.data}_{short_hash([shaping, source.train, source.held_out])}"
    content = Content(name, folder, _digests(files, source.checksums, downloaded=not copy))
    if sweep.data == "cifar5m":
        megabytes = len(source.train) * source.megabytes * (sweep.image_size / 32) ** 2
    else:
        megabytes = 0.06 * sweep.image_size**2
    local = bool(copy and content.digests)
    return Data(content, local, label, examples, downloads, megabytes, "images", arguments)


def _label_and_examples(name: str, sweep: ResNetSweep) -> tuple[str, int]:
    if sweep.stream_shift is None:
        return name, _examples(sweep)
    return stream_label(name), sweep.batch


def _own_images(dataset: Dataset, sweep: ResNetSweep) -> Data:
    splits = {
        "train_files": [_local(name) for name in dataset.train],
        "held_out_files": [_local(name) for name in dataset.held_out],
    }
    files = {f"{k}/{i}": Path(name) for k, names in splits.items() for i, name in enumerate(names)}
    shaping = {"label": sweep.data, "image_size": sweep.image_size, "held_out": sweep.held_out}
    name = f"{sweep.data}_{short_hash([shaping, [*files]])}"
    content = Content(name, ", ".join(map(str, files.values())), _digests(files, {}, False))
    label, examples = _label_and_examples(sweep.data, sweep)
    # A guess, as the plan opens no file: the colour images that one pass would take.
    megabytes = 3e-6 * sweep.image_size**2 * (_examples(sweep) + sweep.held_out)
    arguments = shaping | splits | {"examples": examples}
    local = bool(content.digests)
    return Data(content, local, label, examples, [], megabytes, "own_images", arguments)


def token_data(config: Config, sweep: LanguageSweep) -> Data:
    """The text that a transformer sweep needs."""
    sources, downloads = config.experiments.sources, []
    tokens = whole_windows(_examples(sweep), sweep.shuffle_window) * sweep.context
    held_out_tokens = sweep.held_out * sweep.context
    tokenizer = _local(config.tokenizer_file or "data/downloads/gpt2/tokenizer.json")
    checksum = sources.tokenizer.checksum
    if not config.tokenizer_file:
        downloads.append(Download(tokenizer, sources.tokenizer.url, checksum, 1.4))
    own = config.experiments.datasets.get(sweep.data)
    text = own.text if own else config.text_dir
    source, count = _local(text or config.c4_dir or "data/downloads/c4"), 0
    if text:
        if own:
            name, label = f"{sweep.data}_{short_hash(held_out_tokens)}", sweep.data
        else:
            sizes = [
                (p.relative_to(source).as_posix(), p.stat().st_size) for p in text_files(source)
            ]
            name = f"text_{short_hash([sizes, held_out_tokens])}"
            label = f"text in {'/'.join(Path(source).absolute().parts[1:][-3:])}"
        digests = {"text": folder_digest(Path(source), text_files(source))}
    else:
        c4, name, label = sources.c4, f"c4_{short_hash(held_out_tokens)}", "C4"
        needed = min(math.ceil(tokens / c4.tokens_per_shard), 1024)
        # A local copy costs nothing to offer whole: shards are opened only as they are needed.
        count = 1024 if config.c4_dir else needed
        shards = [c4_shard("validation", 0), *(c4_shard("train", i) for i in range(needed))]
        downloads += [
            Download(f"{source}/{n}", f"{c4.url}/{n}", c4.checksums.get(n), c4.megabytes_per_shard)
            for n in ([] if config.c4_dir else shards)
        ]
        files = {shard: shard_path(Path(source), shard) for shard in shards}
        digests = _digests(files, c4.checksums, downloaded=not config.c4_dir)
    local = bool(digests and (text or config.c4_dir))
    digests |= _digests(
        {"tokenizer": Path(tokenizer)}, {"tokenizer": checksum}, not config.tokenizer_file
    )
    arguments = {
        "label": label,
        "tokenizer": tokenizer,
        "source": source,
        "c4_shards": count,
        "held_out_tokens": held_out_tokens,
        "tokens": tokens,
    }
    content, megabytes = Content(name, source, digests), 2e-6 * (tokens + held_out_tokens)
    return Data(content, local, label, tokens, downloads, megabytes, "tokens", arguments)
