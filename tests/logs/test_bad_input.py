"""What is no log is named as what it is; limits hold; and no file crashes a parser."""

import gzip
import json
import os
import random
import re
import struct
from pathlib import Path

import pytest

from optsched.errors import InputError
from optsched.logs import LogOptions, inspect_logs, limits
from optsched.logs.report import describe_runs, run_records

SAMPLES = Path(__file__).with_name("samples")
FILES = sorted(file for file in SAMPLES.rglob("*") if file.is_file())
# Raise it to fuzz for longer.
ROUNDS = int(os.environ.get("OPTSCHED_FUZZ_ROUNDS", 12))
CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]")
PIECES = [
    *(b"nan", b"inf", b"-", b"-1", b"0", b"1e999", b"9" * 50, b"1e18", b"null", b"true", b'""'),
    *(b"[", b"]", b"{", b"}", b"[]", b"{}", b'"', b",", b":", b"/", b"\n", b"\r", b"\0", b"\xff"),
    *(b"\x1b[2J", b"\\u001b", b" epoch 3 ", b" val loss ", b" lr ", b"step", b" 1/2 ", b" - "),
]


def shown(folder, content, **options):
    """All that `inspect` would print."""
    (folder / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    records = run_records(inspect_logs([folder / "log"], LogOptions(**options)))
    json.dumps(records, allow_nan=False)
    return "\n".join([describe_runs(records), *(w for r in records for w in r["warnings"])])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n <!DOCTYPE html><html><body>step 1 loss 2</body>", "a web page.*raw file"),
        ('{\n "cells": [], "nbformat": 4}', "a notebook"),
        (b"PK\x03\x04\x14\x00", "zip archive"),
        (b"\x80\x04\x95", "pickle"),
        (bytes(range(256)), "not a text file"),
        (b"\x1f\x8b\x08junk", "damaged gzip"),
        (" \n", "is empty"),
        ("step,accuracy\n1,0.5\n2,0.6\n", "no losses among 'step', 'accuracy'.*`loss_column`"),
        ("Loading the model\nCUDA out of memory at step 0\n", "has no losses"),
        ('{"learning_rate": 0.1, "hidden_size": 768}', "no losses"),
        ("1700000045000 3.7 50\n1700000090000 oops 100\n", "line 2: an MLflow metric"),
    ],
)
def test_what_is_no_log_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        shown(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("step 1 loss 2\n" + "x" * 3 * 2**20, "line 2 is longer than the limit"),
        ("[" * 10**5, "nested deeper than the limit"),
        ('{"a":' * 10**5, "nested deeper than the limit"),
        (('{"a":' * 30 + "1" + "}" * 30 + "\n") * 3, "nested deeper than the limit"),
        (json.dumps([{f"loss{i}": 1 for i in range(6000)}]), "limit of 5,000 columns"),
        ("run,step,loss\n" + "".join(f"r{i},1,2\n" for i in range(1001)), "limit of 1,000 runs"),
    ],
    ids=range(6),
)
def test_limits(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        shown(tmp_path, content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "log").open("wb") as stream:
        stream.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 1,024 MiB"):
        inspect_logs([tmp_path / "log"])


def test_the_limit_holds_for_what_a_file_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="larger than the limit"):
        shown(tmp_path, gzip.compress(b"step 1 loss 2\n" * 1000))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": "cosine"}, "needs `peak_lr`"),
        ({"schedule": "step", "peak_lr": 1}, "one of constant, cosine, linear, wsd"),
        ({"schedule": "wsd", "peak_lr": 1}, "`decay_fraction`"),
        ({"schedule": "linear", "peak_lr": 1, "min_lr": 2}, "`min_lr` must be at most 1"),
        ({"min_lr": 0.1}, "give `schedule` too"),
        ({"updates_per_step": 0}, "greater than 0"),
    ],
)
def test_options_that_make_no_sense(options, message):
    with pytest.raises(InputError, match=message):
        LogOptions(**options)


def test_names_cannot_drive_the_terminal(tmp_path):
    attack = "\x1b]0;x\x07\x9b2J\u202e"
    records = [
        {"run": run + attack, "step": t, f"lr{attack}": 1, f"loss{attack}": 1 / t, "val_loss": 2}
        for run in "ab"
        for t in range(1, 9)
    ]
    text = shown(tmp_path, json.dumps(records))
    assert "\\x1b" in text and not CONTROL.search(text)
    with pytest.raises(InputError, match="not a number") as refusal:
        shown(tmp_path, f"step,loss {attack}\n1,2\n2,x\n3,1\n", loss_column=f"loss {attack}")
    assert not CONTROL.search(str(refusal.value))


def mutated(content, chance):
    for _ in range(chance.randint(1, 4)):
        at, other = sorted(chance.randint(0, len(content)) for _ in range(2))
        number = re.compile(rb"[\d.]+").search(content, at)
        start, end = number.span() if number else (at, at)
        content = chance.choice(
            [
                content[:at] + chance.choice(PIECES) + content[at + chance.randint(0, 3) :],
                content[:start] + chance.choice(PIECES) + content[end:],
                content[:at] + content[other:],
                content[:other] + content[at:],
                content[:other],
            ]
        )
    return content


def checksummed(content):
    crc = 0xFFFFFFFF
    for byte in content:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0x82F63B78 * (crc & 1))
    crc ^= 0xFFFFFFFF
    return content + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)


def with_a_mutated_event(content, chance):
    """The checksums are put right, or the damage would never reach the parser of events."""
    events = []
    while content:
        length = int.from_bytes(content[:8], "little")
        events.append(content[12 : 12 + length])
        content = content[16 + length :]
    index = chance.randrange(len(events))
    events[index] = mutated(events[index], chance)
    return b"".join(checksummed(struct.pack("<Q", len(e))) + checksummed(e) for e in events)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("file", FILES, ids=lambda file: str(file.relative_to(SAMPLES)))
def test_a_damaged_log_is_read_or_refused_in_plain_words(tmp_path, file):
    chance = random.Random(file.name)
    for round_ in range(ROUNDS):
        damage = with_a_mutated_event if file.suffix == ".v2" and round_ % 4 else mutated
        try:
            text = shown(tmp_path, damage(file.read_bytes(), chance))
        except InputError as error:
            text = str(error)
        assert str(tmp_path) in text and not CONTROL.search(text)
