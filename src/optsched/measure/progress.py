"""A line on standard error, now and then, while a measurement runs."""

import sys
import time

_FIRST_AFTER, _THEN_EVERY = 3.0, 15.0


class Progress:
    """Counts work towards a `total`, and says how far `doing` has come if it is `shown`."""

    def __init__(self, doing: str, total: float, shown: bool) -> None:
        self._doing, self._total, self._shown = doing, total, shown
        self._began, self._done, self._due = time.monotonic(), 0.0, _FIRST_AFTER

    def advance(self, work: float) -> None:
        """Count some more work as done."""
        self._done += work
        if (seconds := time.monotonic() - self._began) >= self._due and self._done < self._total:
            self._due, share = seconds + _THEN_EVERY, self._done / self._total
            self.say(f"{share:.0%}, about {seconds * (1 - share) / share:.0f} s left")

    def say(self, news: str) -> None:
        """Print a line."""
        if self._shown:
            print(f"{self._doing}: {news}.", file=sys.stderr, flush=True)
