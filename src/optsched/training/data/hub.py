"""What a download owes the Hugging Face hub: its token goes there alone, and its limits hold."""

import os
import re
from contextlib import suppress
from datetime import UTC, datetime
from email.message import Message
from email.utils import parsedate_to_datetime
from pathlib import Path
from urllib.parse import urlsplit

from optsched.errors import InputError

_HUB = "https://huggingface.co"
_DEFAULT_PORTS = {"http": 80, "https": 443}


def is_hub(url: str) -> bool:
    """Whether an address has the scheme, host and port of the hub, or of HF_ENDPOINT if set."""

    def origin(address: str) -> tuple[str, str | None, int | None]:
        parts = urlsplit(address)
        return parts.scheme, parts.hostname, parts.port or _DEFAULT_PORTS.get(parts.scheme)

    try:
        return origin(url) == origin(os.environ.get("HF_ENDPOINT") or _HUB)
    except ValueError:
        return False


def find_token() -> str | None:
    """The user's token, from where the hub's own library looks for it."""
    setting = os.environ.get
    if setting("HF_HUB_DISABLE_IMPLICIT_TOKEN", "").upper() in ("1", "ON", "YES", "TRUE"):
        return None
    source, token = "HF_TOKEN", (setting("HF_TOKEN") or setting("HUGGING_FACE_HUB_TOKEN") or "")
    if not token.strip():
        home = setting("HF_HOME") or f"{setting('XDG_CACHE_HOME') or '~/.cache'}/huggingface"
        source = os.path.expandvars(setting("HF_TOKEN_PATH") or f"{home}/token")
        with suppress(OSError):
            token = Path(source).expanduser().read_text(encoding="utf-8-sig", errors="replace")
    # http.client would refuse it too, and print it.
    if not re.fullmatch(r"[!-~]*", token.strip()):
        raise InputError(f"{source} must hold a token alone, with no space or second line.")
    return token.strip() or None


def seconds_asked(headers: Message) -> float:
    """How long a server asks to be left alone. It is zero if the server does not say."""
    waits = [0.0]
    for name in ("Retry-After", "RateLimit-Reset"):
        value = headers.get(name, "").strip()
        if re.fullmatch(r"\d+(\.\d+)?", value):
            waits.append(float(value))
        elif until := _time(value):
            # By the server's clock, as this machine's may be off.
            now = _time(headers.get("Date", "")) or datetime.now(UTC)
            waits.append((until - now).total_seconds())
    # The hub writes "resolvers";r=0;t=55 for each quota: r requests remain, for t seconds.
    for quota in ",".join(headers.get_all("RateLimit", [])).split(","):
        numbers = dict(re.findall(r"(\w+)\s*=\s*(\d+)", quota))
        if not int(numbers.get("r", 0)):
            waits.append(float(numbers.get("t", numbers.get("reset", 0))))
    return max(waits)


def _time(text: str) -> datetime | None:
    try:
        time = parsedate_to_datetime(text)
    except ValueError:
        return None
    return time.replace(tzinfo=time.tzinfo or UTC)
