"""Any line-by-line log, read by the named groups of the user's regular expression."""

import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from optsched.errors import InputError
from optsched.files.table import Table
from optsched.logs.formats.printed import COLOUR
from optsched.logs.reading import pattern_groups
from optsched.logs.source import PATTERN, Collector, NotALogError, Source

MOST_SECONDS = 5.0
# Python cannot interrupt a match that backtracks for ever, so another process does the matching.
# Its watchdog ends it after the time allowed for a block, even if this process has been killed.
_MATCHER = """
import faulthandler, pickle, re, sys
pattern, seconds = pickle.load(sys.stdin.buffer)
search = re.compile(pattern).search
while lines := pickle.load(sys.stdin.buffer):
    faulthandler.dump_traceback_later(seconds, exit=True)
    found = [(i, *m.groupdict().values()) for i, m in enumerate(map(search, lines)) if m]
    faulthandler.cancel_dump_traceback_later()
    pickle.dump(found, sys.stdout.buffer)
    sys.stdout.buffer.flush()
"""


def parse(path: str, blocks: Iterator[tuple[int, str]], pattern: str) -> Source:
    groups = pattern_groups(pattern)
    collector = Collector(path, PATTERN, frozenset(groups))
    for before, found in _matches(path, blocks, pattern):
        for place, name in enumerate(groups, 1):
            kept = [match for match in found if match[place]]
            rows, cells = [before + 1 + m[0] for m in kept], [m[place].strip() for m in kept]
            if name == "step" and "," in "".join(cells):
                cells = [cell.replace(",", "") for cell in cells]
            if rows and collector.wants(name):
                values = Table(path, [name], [cells], rows).numbers(name, gaps=True)
                collector.add(name, np.array(rows), values)
    source = collector.finish()
    if not source.measures:
        raise NotALogError(f"`pattern` finds no loss or rate in any line of {path}.")
    for name in dict.fromkeys(name for name in groups if name not in source.columns):
        source.note(f"the group {name!r} of `pattern` matches no line")
    source.state("the pattern names it", step="step" if "step" in source.columns else None)
    return source


def _matches(path: str, blocks: Iterator[tuple[int, str]], pattern: str) -> Iterator[tuple]:
    command, pipe = [sys.executable, "-I", "-S", "-c", _MATCHER], subprocess.PIPE
    matcher = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    assert matcher.stdin and matcher.stdout
    try:
        pickle.dump((pattern, MOST_SECONDS), matcher.stdin)
        for before, block in blocks:
            pickle.dump(COLOUR.sub("", block).split("\n"), matcher.stdin)
            matcher.stdin.flush()
            try:
                yield before, pickle.load(matcher.stdout)
            except EOFError:
                raise InputError(
                    f"`pattern` takes too long on {path}: over {MOST_SECONDS:g} s from line "
                    f"{before + 1:,}. Avoid a repeat within a repeat, as in (.*)* or (\\w+ ?)+."
                ) from None
    finally:
        matcher.kill()
        with suppress(OSError):
            matcher.communicate()
