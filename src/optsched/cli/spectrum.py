"""`spectrum`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from optsched.cli.outputs import AsJson, Plot, check_destinations

app = typer.Typer()

_WHERE = "a file, or the name of an array or column of FEATURES"


@app.command()
def spectrum(
    features: Annotated[
        Path,
        typer.Argument(
            metavar="FEATURES",
            help="A .npz with features (examples × N) and targets or labels; or a .npy or CSV.",
        ),
    ],
    targets: Annotated[str | None, typer.Option(help=f"What to predict: {_WHERE}.")] = None,
    labels: Annotated[str | None, typer.Option(help=f"Classes to predict: {_WHERE}.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write a CSV for solve --spectrum.")] = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Measure the spectrum and noise of real features, for a linear head."""
    from optsched.measure import measure_features

    inputs = [features, *(Path(name) for name in (targets, labels) if name)]
    check_destinations(out, plot, inputs, sidecar=True)
    found = measure_features(features, targets, labels=labels)
    if out:
        found.save(out)
    if plot:
        from optsched.figures.style import save

        save(found.plot(), plot)
    print(json.dumps(found.to_dict(), allow_nan=False) if as_json else found)
