"""What every result can do, and the phrases that they share."""

import math
from collections.abc import Iterable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from optsched.cautions import Caution, Severity, as_caution
from optsched.errors import require_extra
from optsched.files.display import Shown, as_html, data_frame
from optsched.files.results import PathLike, write_text
from optsched.forecast.numerics.posterior import Loss

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_ROUGH = 1.1
# A forecast this many times beyond the fitted runs is worth a warning, and then is none at all.
_FAR, _TOO_FAR = 10, 200


class Result(Shown):
    """A fit, a forecast or a plan."""

    warnings: tuple[Caution, ...]

    def record(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        raise NotImplementedError

    def to_frame(self) -> "DataFrame":
        """The result as a pandas frame."""
        return data_frame(self._frame())

    def plot(self) -> "Figure":
        """The result as a matplotlib figure."""
        return _figures("plots", "`plot`").plot(self)

    def save_page(self, path: PathLike) -> None:
        """Write the result to `path` as one HTML page, with its evidence, that works offline."""
        write_text(path, _figures("page", "`report`").page(self))

    def _frame(self) -> Any:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return as_html(self.warnings) + super()._repr_html_()


def _figures(module: str, purpose: str) -> Any:
    """Figures are a layer above, and a change to one must not make any plan stale."""
    require_extra("matplotlib", "plot", purpose)
    return import_module(f"optsched.figures.forecasts.{module}")


def warnings_record(warnings: Iterable[str]) -> dict[str, Any]:
    """`warnings` as texts, and in their parts."""
    cautions = list(map(as_caution, warnings))
    return {"warnings": cautions, "warning_details": [each.record() for each in cautions]}


def loss_record(loss: Loss) -> dict[str, Any]:
    return {"final_loss": loss.value, "interval": [loss.low, loss.high]}


def gap_record(gap: Loss) -> dict[str, Any]:
    return {"gap": gap.value, "gap_interval": [gap.low, gap.high]}


def show_loss(loss: Loss) -> str:
    if loss.is_useless:
        return f"{loss.value:#.3g} (too uncertain to use)"
    form = "#.5g" if loss.high < 1.01 * loss.value else "#.4g"
    return f"{loss.value:{form}} ({loss.low:{form}} to {loss.high:{form}})"


def show_gap(gap: Loss) -> str:
    """The gap, to the second digit of its uncertainty."""
    width = gap.high - gap.value
    digits = min(max(1 - math.floor(math.log10(width or 1)), 0), 8)
    return f"{gap.value:z.{digits}f} +/- {width:.{digits}f}"


def show_share(share: float) -> str:
    """A percentage to two digits, and never with an exponent."""
    return f"{share:.0%}" if abs(share) >= 0.095 else f"{100 * share:.2g}%"


def show_times(factor: float) -> str:
    return f"{factor:.1f} times" if factor < 100 else f"{factor:,.0f} times"


def extrapolation(problem: str, factor: float) -> Caution:
    """The warning for a forecast that lies `factor` times beyond the fitted runs."""
    if factor < _FAR:
        return Caution("extrapolation", problem, "The interval allows for that.", Severity.REMARK)
    if factor < _TOO_FAR:
        remedy = "The interval may be too narrow this far out; fit a run that is nearer."
        return Caution("extrapolation", problem, remedy)
    remedy = "That is too far to be a forecast. Check the units, or fit runs that are nearer."
    return Caution("extrapolation", problem, remedy, Severity.GRAVE)


def vagueness(loss: Loss) -> list[Caution]:
    """The warning for a `loss` whose interval is wide, if it is."""
    remedy = "Fit runs that are more like this one, or tune a linear decay to 0."
    if loss.is_useless:
        problem = "The forecast is too uncertain to use."
        return [Caution("wide interval", problem, remedy, Severity.GRAVE)]
    if loss.high > _ROUGH * loss.value:
        problem = f"The forecast is uncertain by {loss.high / loss.value - 1:.0%}."
        return [Caution("wide interval", problem, remedy)]
    return []
