"""Time and memory to read a long log in each format: python benchmarks/log_reading.py.

Each log is read by `optsched inspect` in a process of its own, at a quarter of the length and at
the full length. The targets for 10⁶ lines are 10 s and 500 MB. Linear cost means a growth of at
most 4. Times are CPU seconds, and include starting Python.
"""

import argparse
import json
import math
import os
import sqlite3
import struct
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

MOST_SECONDS, MOST_MEGABYTES = 10, 500
MEGATRON = (
    " [2025-01-01 00:01:00] iteration {t:8}/ 1000000 | consumed samples: {n:12} | elapsed time per "
    "iteration (ms): 600.0 | learning rate: {lr:.6E} | global batch size:    64 | lm loss: "
    "{loss:.6E} | loss scale: 1.0 | grad norm: 0.500 | number of skipped iterations:   0 | "
    "number of nan iterations:   0 |\n"
)
RECORD = '{{"step": {t}, "epoch": {f}, "learning_rate": {lr}, "loss": {loss}, "grad_norm": {g}}}'
# A name, then the text before, in and after the lines.
TEXTS = {
    "CSV": ("step,lr,loss\n", "{t},{lr},{loss}\n", ""),
    "CSV with gaps": (
        "epoch,grad_norm,lr-AdamW,step,train_acc,train_loss,val_acc,val_loss\n",
        "0,{g},{lr},{t},0.5,{loss},,\n",
        "",
    ),
    "CSV, all quoted": (
        '"Step","a - lr","a - loss","a - loss__MIN","a - loss__MAX"\n',
        '"{t}","{lr}","{loss}","{loss}","{loss}"\n',
        "",
    ),
    "CSV, decimal commas": ("step;lr;loss;note\n", "{t};0,001;{comma};fine\n", ""),
    "JSON Lines": ("", RECORD + "\n", ""),
    "trainer_state.json": ('{"log_history": [\n', RECORD + ",\n", '{"step": 0}]}'),
    "TensorBoard's JSON": ("[", "[1700000000.5, {t}, {loss}],\n", "[1.5, 9999999, 1.0]]"),
    "MLflow": ("", "17{t:011} {loss} {t}\n", ""),
    "console, short lines": ("", "step {t} | loss {loss:.4f} | lr {lr:.3e}\n", ""),
    "console, in colour": (
        "",
        "[rank0]:[titan] 2025-01-01 00:01:00,000 - root - INFO - \x1b[31mstep: {t:2}  \x1b[32m"
        "loss: {loss:8.5f}  \x1b[33mgrad_norm: {g:7.4f}  \x1b[34mtps: {n:,}\x1b[39m\n",
        "",
    ),
    "console, printed dicts": ("", RECORD.replace('"', "'") + "\n", ""),
    "console, Megatron": ("", MEGATRON, ""),
    "console, in Chinese": ("", "步数: {t} | 训练损失: {loss:.4f} | 学习率: {lr:.3e}\n", ""),
    "console, a table": (
        "Loading a shard\n" * 200 + "step  train loss  lr  time\n",
        "{t:7}  {loss:.4f}  {lr:.3e}  00:01\n",
        "",
    ),
    "console, a hash a line": ("", "step {t} | data {hash} | loss {loss:.4f} | lr {lr:.3e}\n", ""),
    "MLPerf events": (
        ':::MLLOG {"key": "global_batch_size", "value": 64, "metadata": {}}\n',
        ':::MLLOG {{"time_ms": 17{t:011}, "event_type": "POINT_IN_TIME", "key": "train_loss", '
        '"value": {loss}, "metadata": {{"lineno": 9, "samples_count": {n}, "lr": {lr}}}}}\n',
        "",
    ),
    "by --pattern": ("", "[train] {t} {loss:.4f} {lr:.3e}\n", ""),
}
OPTIONS = {"by --pattern": ["--pattern", r"\] (?P<step>\d+) (?P<loss>\S+) (?P<lr>\S+)"]}


def rows(count: int) -> Iterator[dict[str, object]]:
    for t in range(1, count + 1):
        loss = 2 + 10 / math.sqrt(t) + 0.01 * math.sin(t)
        yield {
            "t": t,
            "n": 64 * t,
            "f": t / count,
            "lr": 1e-3 * (1 - t / count),
            "loss": loss,
            "g": 1 + math.sin(7 * t) / 3,
            "comma": repr(loss).replace(".", ","),
            "hash": f"{t * 0x9E3779B97F4A7C15 % 2**64:016x}",
        }


def write_text(parts: tuple[str, str, str], path: Path, count: int) -> None:
    with path.open("w", encoding="utf-8") as stream:
        stream.write(parts[0])
        stream.writelines(parts[1].format(**row) for row in rows(count))
        stream.write(parts[2])


def write_events(path: Path, count: int) -> None:
    table = list(range(256))
    for _ in range(8):
        table = [(crc >> 1) ^ (0x82F63B78 * (crc & 1)) for crc in table]

    def checked(content: bytes) -> bytes:
        crc = 0xFFFFFFFF
        for byte in content:
            crc = table[(crc ^ byte) & 0xFF] ^ (crc >> 8)
        crc ^= 0xFFFFFFFF
        return content + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)

    head = checked(struct.pack("<Q", 28))
    with path.open("wb") as stream:
        for t in range(1, count + 1):
            step = bytes([t & 0x7F | 0x80, t >> 7 & 0x7F | 0x80, t >> 14])
            event = b"\x09" + struct.pack("<d", 1.7e9 + t) + b"\x10" + step
            event += b"\x2a\x0d\x0a\x0b\x0a\x04loss\x15" + struct.pack("<f", 2 + 10 / math.sqrt(t))
            stream.write(head + checked(event))


def write_wandb(path: Path, count: int) -> None:
    def field(tag: bytes, content: bytes) -> bytes:
        return tag + bytes([len(content)]) + content

    with path.open("wb") as stream:
        stream.write(b":W&B\xe1\xbe\x00")
        for row in rows(count):
            logged = {b"iter": row["t"], b"loss": row["loss"], b"lr": row["lr"], b"_step": row["t"]}
            items = (field(b"\x12", k) + field(b"\x82\x01", b"%r" % x) for k, x in logged.items())
            record = field(b"\x12", b"".join(field(b"\x0a", item) for item in items))
            if (room := -stream.tell() % 2**15) < 7 + len(record):
                stream.write(bytes(room))
            stream.write(struct.pack("<IHB", zlib.crc32(b"\1" + record), len(record), 1) + record)


def write_database(path: Path, count: int) -> None:
    with closing(sqlite3.connect(path)) as store, store:
        store.executescript(
            "CREATE TABLE runs (run_uuid, name, lifecycle_stage, start_time);"
            "INSERT INTO runs VALUES ('a', 'a', 'active', 0);"
            "CREATE TABLE params (run_uuid, key, value);"
            "CREATE TABLE metrics (run_uuid, key, value, timestamp, step, is_nan);"
            "CREATE INDEX by_run ON metrics (run_uuid, key, step);"
        )
        store.executemany("INSERT INTO metrics VALUES ('a', 'loss', :loss, :t, :t, 0)", rows(count))


def write_parquet(path: Path, count: int) -> None:
    """In a process of its own: a child's peak memory starts at its parent's."""
    write_text(TEXTS["CSV"], path, count)
    code = "import sys, pandas; pandas.read_csv(sys.argv[1]).to_parquet(sys.argv[1])"
    subprocess.run([sys.executable, "-c", code, path], check=True)


def measure(
    write: Callable[[Path, int], None], count: int, options: list[str]
) -> tuple[float, float, float]:
    """The file's megabytes, and the CPU seconds and peak megabytes that reading it takes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "loss"
        write(path, count)
        code = "from optsched.cli.main import main; main()"
        command = [sys.executable, "-c", code, "inspect", str(path), "--json", *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
            output = child.stdout.read()
            usage = os.wait4(child.pid, 0)[2]
        (run,) = json.loads(output)["runs"]
        assert run["series"][run["loss"]]["count"] >= count, run
        return path.stat().st_size / 1e6, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=10**6, help="at most 2,000,000")
    parser.add_argument("--only", default="", help="formats whose name holds this")
    options = parser.parse_args()
    writers = {name: partial(write_text, parts) for name, parts in TEXTS.items()}
    print("| format | file, MB | seconds | memory, MB | growth | in target |\n|" + " --- |" * 6)
    writers |= {"TensorBoard events": write_events, "Weights & Biases": write_wandb}
    writers |= {"mlflow.db": write_database, "Parquet": write_parquet}
    for name, write in writers.items():
        if options.only in name:
            _, quarter, _ = measure(write, options.lines // 4, OPTIONS.get(name, []))
            size, seconds, memory = measure(write, options.lines, OPTIONS.get(name, []))
            met = "yes" if seconds < MOST_SECONDS and memory < MOST_MEGABYTES else "no"
            cells = f"{size:.0f} | {seconds:.1f} | {memory:.0f} | {seconds / quarter:.1f} | {met}"
            print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
