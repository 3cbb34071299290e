"""Tokenise text into OLMo's format (raw uint16, with EOS after each document), and read it."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optsched.errors import InputError
from optsched.files.lock import exclusive
from optsched.files.results import atomic_path, provenance, read_json, write_json
from optsched.schedules.schedule import Counts, Schedule
from optsched.training.data.corpus import C4, TextFolder
from optsched.training.data.order import ExampleOrder, check_one_pass, examples_needed
from optsched.training.trainers.recipe import LanguageRecipe

GPT2_VOCABULARY = 50257
_DOCUMENTS_AT_ONCE = 256
_TOKENS_BETWEEN_RECORDS = 2**24
_TOKEN = np.dtype("<u2")


def whole_windows(sequences: int, window: int) -> int:
    """A window is shuffled only when it is complete, so that adding tokens reorders nothing."""
    return -(-sequences // window) * window


class TokenSet:
    """Prepared tokens, as sequences. A small vocabulary keeps the most frequent tokens."""

    def __init__(self, folder: Path, recipe: LanguageRecipe) -> None:
        header = read_json(folder / "dataset.json", "dataset")
        self.folder, self.label, self.context = folder, header["data"], recipe.context
        self.count = (
            header["train"] // (self.context * recipe.shuffle_window) * recipe.shuffle_window
        )
        self.held_out = header["held_out"] // self.context
        self.mapping = np.arange(GPT2_VOCABULARY)
        if recipe.vocabulary < GPT2_VOCABULARY and self.count:
            sample = self.take("train", np.arange(recipe.shuffle_window))
            counts = np.bincount(sample.ravel(), minlength=GPT2_VOCABULARY)
            ranks = np.argsort(np.argsort(-counts, kind="stable"))
            self.mapping = np.minimum(ranks, recipe.vocabulary - 1)

    def take(self, split: str, indices: Counts) -> Counts:
        """These sequences of the `train` or `held_out` split, a row each."""
        # Mapping anew each time lets go of the pages that were read, so memory stays level.
        shape = (self.count if split == "train" else self.held_out, self.context)
        return self.mapping[
            np.memmap(self.folder / f"{split}.bin", _TOKEN, "r", shape=shape)[indices]
        ]


def open_tokens(
    recipe: LanguageRecipe, schedule: Schedule, data: Path
) -> tuple[TokenSet, ExampleOrder]:
    """The prepared tokens and a run's way through them, if there are enough for one pass."""
    tokens, needed = TokenSet(data, recipe), examples_needed(recipe, schedule) * recipe.context
    check_one_pass(needed, tokens.count * recipe.context, "tokens", tokens.label)
    return tokens, ExampleOrder(recipe, schedule, tokens.count)


def prepare_tokens(
    folder: str,
    label: str,
    tokenizer: str,
    source: str,
    c4_shards: int,
    held_out_tokens: int,
    tokens: int,
) -> None:
    """Extend train.bin to `tokens` tokens, from a folder of C4's shards, or else of text."""
    target, encoder = Path(folder), _Encoder(tokenizer)
    with exclusive(target), tempfile.TemporaryDirectory(dir=target, prefix=".partial-") as scratch:
        corpus: C4 | TextFolder = (
            C4(source, c4_shards, Path(scratch)) if c4_shards else TextFolder(source, Path(scratch))
        )
        held_out = _held_out(encoder.batches(corpus.held_out()), held_out_tokens, label)
        digest = hashlib.sha256(held_out.tobytes()).hexdigest()
        record = target / "dataset.json"
        header = read_json(record, "dataset") if record.exists() else {}
        train = target / "train.bin"
        on_disk = train.stat().st_size // _TOKEN.itemsize if train.exists() else -1
        if header.get("digest") != digest or on_disk < header["train"]:
            record.unlink(missing_ok=True)
            with atomic_path(target / "held_out.bin") as temporary:
                held_out.tofile(temporary)
            header = provenance("dataset", {"tokenizer": Path(tokenizer).name}, data=label)
            header |= {"digest": digest, "held_out": len(held_out)}
            header |= {"train": 0, "part": 0, "documents": 0}
        _extend(target, header, corpus, encoder, tokens)
    hint = f"{label}, in {c4_shards} shards (see tokens_per_shard)," if c4_shards else label
    check_one_pass(tokens, header["train"], "tokens (in whole shuffle windows)", hint)


class _Encoder:
    def __init__(self, path: str) -> None:
        from tokenizers import Tokenizer

        try:
            self.tokenizer = Tokenizer.from_file(path)
        except Exception as error:  # It raises nothing narrower.
            raise InputError(f"Cannot read the tokenizer {path}: {error}.") from error
        # A document that spells out the end-of-text token does not end there.
        self.tokenizer.encode_special_tokens = True
        self.end = self.tokenizer.token_to_id("<|endoftext|>")
        if self.end is None or self.tokenizer.get_vocab_size() > GPT2_VOCABULARY:
            raise InputError(f"{path} is not GPT-2's tokenizer.")

    def batches(self, documents: Iterator[str]) -> Iterator[tuple[int, NDArray[np.uint16]]]:
        """Numbers of documents, and their tokens. The tokenizer shares a batch among threads."""
        while texts := list(islice(documents, _DOCUMENTS_AT_ONCE)):
            encoded = self.tokenizer.encode_batch_fast(texts, add_special_tokens=False)
            ids = chain.from_iterable((*document.ids, self.end) for document in encoded)
            yield len(texts), np.fromiter(ids, _TOKEN)


def _held_out(batches: Iterator[tuple[int, Any]], wanted: int, label: str) -> NDArray[np.uint16]:
    tokens = np.empty(0, _TOKEN)
    for _, batch in batches:
        tokens = np.concatenate([tokens, batch])
        if len(tokens) >= wanted:
            return tokens[:wanted]
    raise InputError(
        f"The held-out loss needs {wanted:,} tokens, but {label} has {len(tokens):,} to spare; "
        "lower held_out or add text."
    )


def _extend(
    folder: Path, header: dict[str, Any], corpus: C4 | TextFolder, encoder: _Encoder, tokens: int
) -> None:
    """Append to train.bin. `header` follows, and is saved often enough to survive a kill."""
    with (folder / "train.bin").open("ab") as stream:

        def record() -> int:
            stream.flush()
            os.fsync(stream.fileno())
            write_json(folder / "dataset.json", header)
            print(f"{header['train']:,} of {tokens:,} tokens", flush=True)
            return header["train"]

        recorded = header["train"]
        stream.truncate(recorded * _TOKEN.itemsize)
        while header["train"] < tokens and header["part"] < corpus.parts:
            for count, batch in encoder.batches(corpus.train(header["part"], header["documents"])):
                stream.write(batch.tobytes())
                header["train"] += len(batch)
                header["documents"] += count
                if header["train"] >= tokens:
                    break
                if header["train"] >= recorded + _TOKENS_BETWEEN_RECORDS:
                    recorded = record()
            else:
                header |= {"part": header["part"] + 1, "documents": 0}
        record()
