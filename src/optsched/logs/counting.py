"""Names that the forecaster still imports from here."""

from optsched.logs.log import EPOCHS, EXAMPLES, ROWS, TOKENS  # noqa: F401
