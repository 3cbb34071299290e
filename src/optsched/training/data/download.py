"""Fetch a large file: with progress, resuming and retrying, and never without a checksum."""

import base64
import hashlib
import http.client
import re
import sys
import time
import urllib.request
from pathlib import Path
from typing import Any, TextIO
from urllib.error import HTTPError

from optsched.errors import InputError
from optsched.files.lock import exclusive

_ATTEMPTS = 5
_TIMEOUT_SECONDS = 60
_SECONDS_BETWEEN_REPORTS = 5
_TRANSIENT = (408, 429, 500, 502, 503, 504)


class _BadTransferError(Exception):
    """Worth another attempt."""


class _Redirects(urllib.request.HTTPRedirectHandler):
    """The Hugging Face hub announces a file's SHA-256 as it redirects to its storage."""

    announced: str | None = None

    def note(self, headers: Any) -> None:
        if match := re.fullmatch(r'"?([0-9a-f]{64})"?', headers.get("X-Linked-ETag", "")):
            self.announced = f"sha256:{match[1]}"

    def redirect_request(self, *arguments: Any) -> Any:
        self.note(arguments[4])
        return super().redirect_request(*arguments)


def download(
    url: str, path: Path, checksum: str | None, *, log: TextIO | None = None, pause: float = 1.0
) -> None:
    """`checksum` is "md5:…" or "sha256:…", in hex or base64; None takes the server's word.

    Bytes gather in a .part file, and `path` appears only once they are verified. An attempt
    that gets further than any before does not count against the limit.
    """

    def report(line: str) -> None:
        for stream in filter(None, (sys.stderr, log)):
            print(f"{path.name}: {line}", file=stream, flush=True)

    scratch = path.with_name(f".{path.name}.download")
    with exclusive(scratch):
        if path.exists() and (checksum is None or _checksum_fault(path, checksum) is None):
            return
        part, failures, furthest, mismatches = scratch / "data.part", 0, 0, 0
        part.touch()
        while True:
            try:
                expected = _transfer(url, part, checksum, report)
            except (_BadTransferError, OSError, http.client.HTTPException) as error:
                size = part.stat().st_size
                failures, furthest = (1 if size > furthest else failures + 1), max(size, furthest)
                final = isinstance(error, HTTPError) and error.code not in _TRANSIENT
                if final or failures >= _ATTEMPTS:
                    raise InputError(
                        f"Cannot download {url}: {error}; run again to resume, or name a local "
                        "copy in config.yaml."
                    ) from error
                report(f"{error}; trying again")
                time.sleep(pause * 2 ** (failures - 1))
                continue
            if (fault := _checksum_fault(part, expected)) is None:
                part.replace(path)
                return report("verified")
            mismatches += 1
            if mismatches == 2:
                # The configured checksum may be what is wrong, so the bytes stay for a next run.
                raise InputError(
                    f"{url} has {fault}, twice; if the file is right, correct "
                    "experiments.sources in config.yaml."
                )
            report(f"{fault}; fetching it again")
            part.write_bytes(b"")
            furthest = 0


def _transfer(url: str, part: Path, checksum: str | None, report: Any) -> str:
    """Complete `part`, and return the checksum that it should have."""
    have, redirects = part.stat().st_size, _Redirects()
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.build_opener(redirects).open(request, timeout=_TIMEOUT_SECONDS)
    except HTTPError as error:
        redirects.note(error.headers)
        if error.code == 416 and (expected := checksum or redirects.announced):
            return expected  # Nothing lies beyond what we have.
        raise
    with response:
        redirects.note(response.headers)
        if response.peek(64).lstrip().lower().startswith((b"<!doctype html", b"<html")) or (
            response.headers.get_content_type() == "text/html"
        ):
            raise _BadTransferError("the server sent a web page, such as a login or error page")
        if not (expected := checksum or redirects.announced):
            raise InputError(
                f"{url} comes with no checksum; give one under experiments.sources in config.yaml."
            )
        have = have if response.status == 206 else 0
        total = have + response.length if response.length is not None else None
        reported = 0.0
        with part.open("ab" if have else "wb") as stream:
            while block := response.read1(2**20):
                have += stream.write(block)
                if time.monotonic() > reported + _SECONDS_BETWEEN_REPORTS:
                    reported = time.monotonic()
                    report(f"{have / 1e6:,.0f}{f' of {total / 1e6:,.0f}' if total else ''} MB")
    if total is not None and have < total:
        raise _BadTransferError(f"the connection was cut after {have:,} of {total:,} bytes")
    return expected


def _checksum_fault(path: Path, checksum: str) -> str | None:
    algorithm, wanted = checksum.split(":")
    with path.open("rb") as stream:
        digest = hashlib.file_digest(stream, lambda: hashlib.new(algorithm, usedforsecurity=False))
    found = base64.b64encode(digest.digest()).decode() if "=" in wanted else digest.hexdigest()
    return None if found == wanted else f"the checksum {algorithm}:{found}, not {checksum}"
