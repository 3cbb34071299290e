"""The options that describe a model, shared by the theory's commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from optsched.errors import InputError

if TYPE_CHECKING:
    from optsched.model import Model

DEFAULT_FEATURES, DEFAULT_NOISE, DEFAULT_BATCH = 1000, 0.5, 5


def count_option(text: str) -> Any:
    """An option with the help `text`, for a whole number that may be written 1e9 or inf."""
    return typer.Option(help=text, metavar="N", parser=number)


def number(text: str) -> float:
    """The number in `text`, as an int if it is whole. The library checks that it is."""
    value = float(text)
    return int(value) if value.is_integer() else value


A = Annotated[float | None, typer.Option("--a", help="Target exponent: λ_k w*_k² = k^-a.")]
B = Annotated[float | None, typer.Option("--b", help="Feature exponent: λ_k = k^-b.")]
Features = Annotated[
    float | None, count_option("N, the student's features, or inf.  [default: 1000]")
]
TotalFeatures = Annotated[
    float | None, count_option("M, the teacher's features, or inf.  [default: N]")
]
Noise = Annotated[
    float | None,
    typer.Option(help="σ₀, the label noise.  [default: a spectrum file's own, or else 0.5]"),
]
Batch = Annotated[int, count_option("m, the batch size.")]
SpectrumFile = Annotated[
    Path | None,
    typer.Option(help="A CSV with eigenvalue,target_power, in place of --a and --b."),
]
LrMax = Annotated[float | None, typer.Option(help="The cap on the rate.  [default: 1/λ₁]")]
BatchMax = Annotated[int | None, count_option("The largest batch, when batches are optimised.")]
Out = Annotated[Path | None, typer.Option(help="Write the schedule to this CSV.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def build_model(
    a: float | None,
    b: float | None,
    features: float | None,
    total_features: float | None,
    noise: float | None,
    batch: int,
    spectrum: Path | None = None,
) -> "Model":
    """The model that these options describe."""
    from optsched.files.jit import announce_compilation
    from optsched.model import Model, PowerLaw, read_spectrum

    announce_compilation()
    if spectrum is not None:
        if (a, b, total_features) != (None, None, None):
            raise InputError("`spectrum` replaces `a`, `b` and `total_features`; give one kind.")
        measured = read_spectrum(spectrum, features)
        known = [value for value in (noise, measured.noise, DEFAULT_NOISE) if value is not None]
        return Model(measured, known[0], batch)
    if a is None or b is None:
        raise InputError("Describe the model with both `a` and `b`, or with `spectrum`.")
    features = DEFAULT_FEATURES if features is None else features
    return Model(
        PowerLaw(a, b, features, total_features), DEFAULT_NOISE if noise is None else noise, batch
    )
