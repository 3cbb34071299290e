"""A line on standard error, now and then, while a measurement runs."""

import sys
import time

_FIRST_AFTER, _THEN_EVERY = 3.0, 15.0


class Progress:
    """Counts work towards a `total`, if known, and says how far `doing` has come if `shown`."""

    def __init__(self, doing: str, total: float | None, shown: bool) -> None:
        self._doing, self._total, self._shown = doing, total, shown
        self._began, self._done, self._due = time.monotonic(), 0.0, _FIRST_AFTER

    def advance(self, work: float) -> None:
        """Count some more work as done."""
        self._done += work
        if (seconds := time.monotonic() - self._began) < self._due:
            return
        self._due = seconds + _THEN_EVERY
        if self._total is None:
            self.say(f"{self._done:,.0f} so far")
        elif (share := self._done / self._total) < 1:
            self.say(f"{share:.0%}, about {seconds * (1 - share) / share:.0f} s left")

    def say(self, news: str) -> None:
        """Print a line."""
        if self._shown:
            print(f"{self._doing}: {news}.", file=sys.stderr, flush=True)
