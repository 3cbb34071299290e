"""One look for every figure: colour-blind-safe, a colour per strategy, theory dashed."""

from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from optsched.errors import InputError
from optsched.files.results import PathLike, atomic_path

# From the palettes of Okabe and Ito, and of Paul Tol. No two strategies in one panel share a hue.
COLORS = {
    "optimal": "#0072B2",
    "constant": "#D55E00",
    "power_law": "#E69F00",
    "cosine": "#009E73",
    "linear": "#CC79A7",
    "wsd": "#663333",
    "polynomial": "#999933",
    "tail_average": "#E69F00",
    "exponential_average": "#999933",
    "average": "#332288",
    "two_rates": "#009E73",
    "ramp": "#44AA99",
    "joint": "#332288",
    "momentum": "#CC79A7",
    "momentum_free": "#882255",
}
LABELS = {
    "optimal": "optimal",
    "constant": "constant",
    "power_law": "power law",
    "cosine": "cosine",
    "linear": "linear",
    "wsd": "WSD",
    "polynomial": "polynomial",
    "tail_average": "tail average",
    "exponential_average": "EMA",
    "average": "optimal average",
    "two_rates": "two rates",
    "ramp": "closed-form ramp",
    "joint": "optimal ramp",
    "momentum": "momentum, capped",
    "momentum_free": r"momentum, $\eta$ free",
}
THEORY: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.0}
EXCESS_LOSS = r"excess loss $L-\sigma^2$"

_SETTINGS: dict[Any, Any] = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.fontsize": 7,
    "legend.title_fontsize": 7,
    "legend.frameon": False,
    "legend.labelspacing": 0.3,
    "legend.handlelength": 1.7,
    "lines.linewidth": 1.4,
    "lines.markersize": 3.2,
    "pdf.fonttype": 42,
    "savefig.dpi": 170,
}


def panels(rows: int, columns: int, *, width: float = 3.0, height: float = 2.5) -> tuple[Any, Any]:
    """A figure and its rows × columns array of axes, each `width` × `height` inches."""
    mpl.rcParams.update(_SETTINGS)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def ordered_colors(count: int) -> Any:
    """Dark to light, for horizons and widths."""
    return mpl.colormaps["viridis"](np.linspace(0, 0.88, count))


def plain_ticks(axis: Any) -> None:
    """Label a short logarithmic axis 0.1, 0.2, 0.5 instead of with powers of ten."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def check_picture_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"Cannot draw {path}: its name must end in .png, .pdf or .svg.")


def save(figure: Figure, *paths: PathLike) -> None:
    for path in paths:
        check_picture_name(path)
        with atomic_path(path) as temporary:
            figure.savefig(temporary)
        figure.set_layout_engine("none")  # Laying it out takes as long as drawing it.
