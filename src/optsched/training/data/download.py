"""Fetch a large file: with progress, resuming and retrying, and never without a checksum."""

import base64
import hashlib
import http.client
import math
import re
import sys
import time
import urllib.request
from pathlib import Path
from typing import Any, TextIO
from urllib.error import HTTPError

from optsched.errors import InputError
from optsched.files.lock import exclusive
from optsched.training.data import hub

_ATTEMPTS = 5
_TIMEOUT_SECONDS = 60
_SECONDS_BETWEEN_REPORTS = 5
_TRANSIENT = (408, 500, 502, 503, 504)
_RATE_LIMITED = 429
# The hub counts requests over five minutes. Many users may share a login node's address.
_LONGEST_WAIT_SECONDS = 3600
_LONGEST_PAUSE_SECONDS = 60


class _BadTransferError(Exception):
    """Worth another attempt."""


class _Hops(urllib.request.HTTPRedirectHandler):
    """The hub announces a file's SHA-256 as it redirects to its storage, which gets no token."""

    def __init__(self, token: str | None) -> None:
        self.token = token
        self.announced: str | None = None

    def http_request(self, request: urllib.request.Request) -> urllib.request.Request:
        """urllib calls this for each hop."""
        if self.token and hub.is_hub(request.full_url):
            request.add_unredirected_header("Authorization", f"Bearer {self.token}")
        return request

    https_request = http_request

    def note(self, headers: Any) -> None:
        if match := re.fullmatch(r'"?([0-9a-f]{64})"?', headers.get("X-Linked-ETag", "")):
            self.announced = f"sha256:{match[1]}"

    def redirect_request(self, *arguments: Any) -> Any:
        self.note(arguments[4])
        return super().redirect_request(*arguments)


class _Patience:
    """How long to wait after each failure since the last progress, and when to give up."""

    def __init__(self, pause: float) -> None:
        self.pause, self.failures, self.refusals, self.waited = pause, 0, 0, 0.0

    def seconds_after(self, error: Exception) -> float | None:
        status = error.code if isinstance(error, HTTPError) else None
        asked = hub.seconds_asked(error.headers) if isinstance(error, HTTPError) else 0
        if status == _RATE_LIMITED or (asked and status in _TRANSIENT):
            backoff = min(2**self.refusals, _LONGEST_PAUSE_SECONDS)
            self.refusals += 1
            self.waited += max(asked, backoff)
            return (
                max(asked, self.pause * backoff) if self.waited <= _LONGEST_WAIT_SECONDS else None
            )
        self.failures += 1
        if self.failures >= _ATTEMPTS or status not in (None, *_TRANSIENT):
            return None
        return self.pause * 2 ** (self.failures - 1)


def download(
    url: str, path: Path, checksum: str | None, *, log: TextIO | None = None, pause: float = 1.0
) -> None:
    """`checksum` is "md5:…" or "sha256:…", in hex or base64; None takes the server's word.

    Bytes gather in a .part file, and `path` appears only once they are verified. An attempt
    that gets further than any before does not count against the limit, nor does a rate limit.
    """
    secret = token = hub.find_token() if hub.is_hub(url) else None

    def hidden(text: str) -> str:
        """A server may repeat the token in its error."""
        return text.replace(secret, "<token>") if secret else text

    def report(line: str) -> None:
        for stream in filter(None, (sys.stderr, log)):
            print(f"{path.name}: {hidden(line)}", file=stream, flush=True)

    scratch = path.with_name(f".{path.name}.download")
    with exclusive(scratch):
        if path.exists() and (checksum is None or _checksum_fault(path, checksum) is None):
            return
        part, patience, furthest, mismatches = scratch / "data.part", _Patience(pause), 0, 0
        part.touch()
        while True:
            try:
                expected = _transfer(url, part, checksum, token, report)
            except (_BadTransferError, OSError, http.client.HTTPException) as error:
                if token and isinstance(error, HTTPError) and error.code == 401:
                    report("the server refused your token; trying without it")
                    token = None
                    continue
                if (size := part.stat().st_size) > furthest:
                    patience, furthest = _Patience(pause), size
                if (seconds := patience.seconds_after(error)) is None:
                    raise InputError(hidden(_giving_up(url, error, bool(token)))) from None
                report(f"{error}; trying again in {seconds:,.0f} s")
                time.sleep(seconds)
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


def _giving_up(url: str, error: Exception, with_token: bool) -> str:
    when = login = ""
    if isinstance(error, HTTPError):
        if asked := hub.seconds_asked(error.headers):
            when = f" in {math.ceil(asked / 60):,} min"
        if error.code in (401, _RATE_LIMITED) and hub.is_hub(url) and not with_token:
            login = " A valid token in HF_TOKEN gives you access and a rate limit of your own."
    return (
        f"Cannot download {url}: {error}; run again{when} to resume, or name a local copy in "
        f"config.yaml.{login}"
    )


def _transfer(url: str, part: Path, checksum: str | None, token: str | None, report: Any) -> str:
    """Complete `part`, and return the checksum that it should have."""
    have, redirects = part.stat().st_size, _Hops(token)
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
