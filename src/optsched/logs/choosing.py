"""Names that the forecaster still imports from here."""

from optsched.logs.suitability import FEWEST_FITTED, SKIPPED_SHARE  # noqa: F401
