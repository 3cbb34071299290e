"""Numbers and names as people say them."""

import re

# From this ratio on, a percentage is harder to read than a factor.
_FACTOR_FROM = 10
# From this one on, so is a factor with all its zeros.
_EXPONENT_FROM = 1e9


def describe_excess(excess: float, above: str = "above", times: str = "times") -> str:
    """By how much one number exceeds another.

    Args:
        excess: Their ratio, less 1.
        above: The word after a percentage.
        times: The words after a factor.

    Examples:
        >>> describe_excess(0.034, "behind"), describe_excess(29849.015)
        ('3.4% behind', '30,000 times')
    """
    if 1 + excess < _FACTOR_FROM:
        return f"{excess:z.1%} {above}"
    factor = float(f"{1 + excess:.2g}")
    return f"{factor:,.0f} {times}" if factor < _EXPONENT_FROM else f"{factor:g} {times}"


def as_options(message: str) -> str:
    """The library names arguments as `lr_max` or `features=inf`; a command's user has options."""

    def option(match: re.Match[str]) -> str:
        return f"--{match[1].replace('_', '-')} {match[2] or ''}".rstrip()

    return re.sub(r"`([a-z_]+)(?:=([\w.,]+))?`", option, message)
