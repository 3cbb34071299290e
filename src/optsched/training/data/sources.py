"""Where each model's data comes from, and the task that prepares it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optsched.config.experiments import LanguageSweep, ResNetSweep
from optsched.config.load import Config
from optsched.training.data.corpus import c4_shard, text_files
from optsched.training.data.images import LABELS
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
    """`name` covers all that shapes the data but its length and where its files lie."""

    name: str
    label: str
    amount: int
    downloads: list[Download]
    prepared_megabytes: float
    arguments: dict[str, Any]

    @property
    def folder(self) -> str:
        """Where the prepared data lies."""
        return f"data/prepared/{self.name}"

    @property
    def marker(self) -> str:
        """The file that says that `amount` of it is ready."""
        return f"{self.folder}/{self.amount}.ready"


def _local(path: str) -> str:
    return str(Path(path).expanduser())


def _examples(sweep: ResNetSweep | LanguageSweep) -> int:
    return sweep.batch * max(*sweep.horizons, sweep.width_horizon if sweep.widths else 0)


def image_data(config: Config, sweep: ResNetSweep) -> Data:
    """The images that a ResNet sweep needs."""
    source = getattr(config.experiments.sources, sweep.data)
    copy = getattr(config, f"{sweep.data}_dir")
    folder = _local(copy) if copy else f"data/downloads/{sweep.data}"
    downloads = [
        Download(f"{folder}/{n}", f"{source.url}/{n}", source.checksums[n], source.megabytes)
        for n in ([] if copy else source.train + source.held_out)
    ]
    shaping = {"data": sweep.data, "image_size": sweep.image_size, "held_out": sweep.held_out}
    streams = sweep.stream_shift is not None
    examples = sweep.batch if streams else _examples(sweep)
    label = stream_label(LABELS[sweep.data]) if streams else LABELS[sweep.data]
    arguments = shaping | {
        "train_files": [f"{folder}/{name}" for name in source.train],
        "held_out_files": [f"{folder}/{name}" for name in source.held_out],
        "examples": examples,
    }
    name = f"{sweep.data}_{short_hash([shaping, source.train, source.held_out])}"
    if sweep.data == "cifar5m":
        megabytes = len(source.train) * source.megabytes * (sweep.image_size / 32) ** 2
    else:
        megabytes = 0.06 * sweep.image_size**2
    return Data(name, label, examples, downloads, megabytes, arguments)


def token_data(config: Config, sweep: LanguageSweep) -> Data:
    """The text that a transformer sweep needs."""
    sources, downloads = config.experiments.sources, []
    tokens = whole_windows(_examples(sweep), sweep.shuffle_window) * sweep.context
    held_out_tokens = sweep.held_out * sweep.context
    tokenizer = _local(config.tokenizer_file or "data/downloads/gpt2/tokenizer.json")
    if not config.tokenizer_file:
        downloads.append(
            Download(tokenizer, sources.tokenizer.url, sources.tokenizer.checksum, 1.4)
        )
    source, count = _local(config.text_dir or config.c4_dir or "data/downloads/c4"), 0
    if config.text_dir:
        sizes = [(p.relative_to(source).as_posix(), p.stat().st_size) for p in text_files(source)]
        name = f"text_{short_hash([sizes, held_out_tokens])}"
        label = f"text in {'/'.join(Path(source).absolute().parts[1:][-3:])}"
    else:
        c4, name, label = sources.c4, f"c4_{short_hash(held_out_tokens)}", "C4"
        # A local copy costs nothing to offer whole: shards are opened only as they are needed.
        count = 1024 if config.c4_dir else min(math.ceil(tokens / c4.tokens_per_shard), 1024)
        shards = [c4_shard("validation", 0), *(c4_shard("train", i) for i in range(count))]
        downloads += [
            Download(f"{source}/{n}", f"{c4.url}/{n}", c4.checksums.get(n), c4.megabytes_per_shard)
            for n in ([] if config.c4_dir else shards)
        ]
    arguments = {
        "label": label,
        "tokenizer": tokenizer,
        "source": source,
        "c4_shards": count,
        "held_out_tokens": held_out_tokens,
        "tokens": tokens,
    }
    return Data(name, label, tokens, downloads, 2e-6 * (tokens + held_out_tokens), arguments)
