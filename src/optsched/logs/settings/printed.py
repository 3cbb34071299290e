"""The settings that a log prints: lists, tables, dicts, namespaces and pairs. Not source code."""

import re
from collections.abc import Iterable, Iterator
from itertools import takewhile

from optsched.logs.formats.printed import COLOUR

_MOST_LINES, _LONGEST_LINE, _LONGEST_BLOCK = 20_000, 50_000, 2000
_PROGRESS = re.compile(
    r"(?:(?<!_)|(?<=train_)|(?<=eval_)|(?<=val_))[lL]oss\W{1,4}(\d+[.']|nan)|\d%\||it/s"
    r"|^s:\d+ |^\d+ (train|val) "
)
_CODE = re.compile(r"import [\w.]+|from [\w.]+ import |def \w+\(|class \w+.*:$")
_RULE = re.compile(r"={20,}$")
_LAUNCHER = re.compile(r" *\d+: |\[(default|rank)\d+\]:")
_LOGGER = re.compile(
    r"(INFO|DEBUG|WARNING):[\w.]+:|\[INFO\|.{0,80}?>>|"
    r".{0,120}?\b(INFO|DEBUG|WARNING)\b *(\]:?|[:|-])?"
    r"( \[?[\w.]+(:\d+[:\w]*)?(\]| -(?= )))?|\[?[\d/-]{8,10}[ T]\d\d:\d\d:[\d.,]*\d\]?( ?[:|-])?"
)
_DOTTED = re.compile(r"(\w+) \.{2,} (.*)")
_HEADING = re.compile(r"\s*(?:- )?(\w{1,40}):")
_ROW = re.compile(r"\|([^|]{1,60})\|([^|]+)\|")
_PAIRS = re.compile(r"(?:[\w.]+[:=] ?[^\s:=]+(?:\s+|$))+")
_PAIR = re.compile(r"([\w.]+)[:=] ?([^\s:=]+)")
_PHRASE = re.compile(
    r"(?:[-*>] )?([A-Za-z][\w ./()&,-]{0,70}?) *(?::| = ) *(\S+(?: [KMB]| [mb]illion)?)"
)
_OPENER = re.compile(r"(?:Namespace|Config|Arguments|Args|Hyperparameters)\w*\(|\{ *(?:['\"]|$)")
_TOKEN = re.compile(
    r"""(?:["']?(?P<key>[A-Za-z_][\w./-]{0,100})["']? *[:=] *)?"""
    r"""(?:(?P<open>(?:[A-Za-z_][\w.]{0,100})?[({]|\[(?=[^][]{0,200}[({]))|(?P<close>[])}])"""
    r"""|(?P<value>"[^"]*"|'[^']*'|<[^<>]*>|\[[^][]*\]|[^\s,(){}\[\]]+))"""
)


def before_training(lines: Iterable[str]) -> Iterator[str]:
    """The lines up to the first report of progress."""
    return takewhile(lambda line: not _PROGRESS.search(line[:1000]) or "%|" in line, lines)


def messages(lines: Iterable[str]) -> list[str]:
    """The lines that may state a setting, without what a logger puts before them."""
    kept: list[str] = []
    is_code = False
    for line in lines:
        if len(line) < 1000 and _PROGRESS.search(line):
            is_code = False
            continue
        line = COLOUR.sub("", line[:_LONGEST_LINE]).rstrip()
        line = line[launcher.end() :] if (launcher := _LAUNCHER.match(line)) else line
        # A script that prints itself shows its defaults, and not what was used.
        is_code = bool(_CODE.match(line)) or (is_code and not _RULE.match(line))
        if not is_code and line:
            kept.append(line[logger.end() :] if (logger := _LOGGER.match(line)) else line)
            if len(kept) == _MOST_LINES:
                break
    return kept


def statements(lines: list[str]) -> Iterator[tuple[str, str]]:
    """Each key with its value. A key that is indented below a heading is nested in it."""
    headings: list[tuple[int, str]] = []
    waiting = iter(lines)
    for line in waiting:
        indent = len(line) - len(line.lstrip())
        headings = [heading for heading in headings if heading[0] < indent]
        if heading := _HEADING.fullmatch(line):
            headings.append((indent, heading[1]))
        for key, value in _in_line(line.strip(), map(str.strip, waiting)):
            yield ".".join([*(name for _, name in headings), key]), value


def _in_line(line: str, waiting: Iterator[str]) -> Iterable[tuple[str, str]]:
    if found := _DOTTED.search(line[:300]) or _ROW.fullmatch(line):
        return [(found[1].strip(), found[2])]
    if opener := _OPENER.search(line):
        return _nested(line[opener.end() :], waiting)
    if len(line) > 1000:
        return []
    if _PAIRS.fullmatch(line):
        return [(key, value.rstrip(",;")) for key, value in _PAIR.findall(line)]
    found = _PHRASE.fullmatch(line)
    # "name = 3" is how source code says it, and "Two words = 3" how a message does.
    is_message = found and (" " in found[1] or " = " not in line)
    return [(found[1], found[2].rstrip(",."))] if found and is_message else []


def _nested(line: str, waiting: Iterator[str]) -> Iterator[tuple[str, str]]:
    """The settings up to the bracket that closes the one before `line`."""
    path: list[str] = []
    for _ in range(_LONGEST_BLOCK):
        for token in _TOKEN.finditer(line):
            if token["open"]:
                path.append(token["key"] or "")
            elif token["close"] and not path:
                return
            elif token["close"]:
                path.pop()
            elif token["key"]:
                yield ".".join(filter(None, [*path, token["key"]])), token["value"]
        # A block goes on only after a comma or a bracket, or to its closing bracket.
        if line and not line.endswith((",", "{", "(", "[")) and not path:
            return
        line = next(waiting, ")")
