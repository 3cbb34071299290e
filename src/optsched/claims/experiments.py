"""The paper's claims about ResNets and language models."""

import math
from dataclasses import replace

import pandas as pd

from optsched.claims.verdict import Claim, judge_equal, judge_positive
from optsched.config.experiments import Tolerances
from optsched.training.analysis.optima import best_rates, student, with_loss

_STATEMENTS = {
    "resnet_constant": "ResNet: the best constant rate falls with T",
    "resnet_annealed": "ResNet: the best annealed rate does not move with T",
    "resnet_wsd": "ResNet: annealing for T^δ steps beats annealing throughout",
    "lm_constant": "Transformer: the best constant rate falls with T",
    "lm_annealed": "Transformer: the best rate falls with T under cosine decay too",
}


def not_run() -> list[Claim]:
    """The paper-scale rows, until there are paper-scale runs."""
    evidence = "Needs CIFAR-5M, C4 and GPUs: snakemake experiments --config scale=paper"
    return [
        Claim(name, statement, math.nan, math.nan, math.nan, "not run", evidence)
        for name, statement in _STATEMENTS.items()
    ]


def judge(
    points: pd.DataFrame, best: pd.DataFrame, fits: pd.DataFrame, tolerances: Tolerances
) -> list[Claim]:
    """A run that is not the paper's gets rows of its own, such as `lm_constant_laptop`.

    A user's own network or data is named in its rows, as in `convnet_on_birds_constant_laptop`.

    Args:
        points: The runs' final losses, of one model or both.
        best: Their best rates.
        fits: The power laws of those.
        tolerances: What counts as level, and as a gain.
    """
    laws = fits[(fits["quantity"] == "best_rate") & (fits["schedule"] != "wsd")]
    claims = []
    for model in ("resnet", "lm"):
        for _, alike in laws[laws["model"] == model].groupby("schedule"):
            claims.append(_rate_claim(alike.sort_values("shape"), tolerances.rate_exponent))
        if (best[best["model"] == model]["schedule"] == "wsd").any():
            claims.append(_anneal_claim(points, tolerances.loss_gain))
    return claims


def _rate_claim(laws: pd.DataFrame, tolerance: float) -> Claim:
    """Of several cosines, the first ends lowest and decides; the others are only reported."""
    law, *floored = (row for _, row in laws.iterrows())
    name = f"{law['model']}_{'constant' if law['schedule'] == 'constant' else 'annealed'}"
    exponent, uncertainty = law["exponent"], law["uncertainty"]
    if name == "resnet_annealed":
        predicted, verdict = 0.0, judge_equal(0.0, exponent, uncertainty, tolerance)
    else:
        predicted, verdict = math.nan, judge_positive(exponent, uncertainty, tolerance)
    evidence = "too few horizons have a best rate to fit"
    if law["points"] > 1:
        evidence = (
            f"best rate ~ T^−ξ with ξ = {exponent:.2f} ± {uncertainty:.2f}, "
            f"T = {law['first']:,.0f} to {law['last']:,.0f}"
        )
    if law["schedule"] == "cosine":
        evidence += f", under a cosine to {law['shape']:.0%} of its peak"
        # A floor makes the best peak fall in the hard phase too. It cannot make it level.
        if law["shape"] and verdict == "holds":
            verdict = "inconclusive"
            evidence += "; with a floor it falls in either phase, so set floorless_cosine: true"
    for other in floored:
        evidence += (
            f"; to {other['shape']:.0%}, which cannot tell the phases apart, "
            f"ξ = {other['exponent']:.2f} ± {other['uncertainty']:.2f}"
        )
    claim = Claim(name, _STATEMENTS[name], predicted, exponent, tolerance, verdict, evidence)
    return _qualified(claim, law, law["on_edge"])


def _anneal_claim(points: pd.DataFrame, tolerance: float) -> Claim:
    """The best δ against decay throughout, each at its best rate, by paired held-out losses."""
    points = points[points["schedule"].isin(["wsd", "polynomial"])]
    points = with_loss(points[points["steps"] == points["steps"].max()], "held_out")
    rivals = best_rates(points).sort_values("best_loss")
    short, full = (rivals[rivals["schedule"] == name].iloc[0] for name in ("wsd", "polynomial"))

    def losses(row: pd.Series) -> pd.Series:
        wanted = {**row[["model", "width", "schedule", "shape", "steps"]], "rate": row["grid_rate"]}
        chosen = points[points[list(wanted)].eq(pd.Series(wanted)).all(axis=1)]
        return chosen.set_index("seed")["loss"]

    gains = 1 - losses(short) / losses(full)
    gain, uncertainty = float(gains.mean()), student(len(gains) - 1) * float(gains.sem())
    spread = f"± {uncertainty:.1%} over {len(gains)} seeds" if len(gains) > 1 else "with one seed"
    evidence = (
        f"the best δ, {short['shape']:g}, lowers the loss by {gain:.1%} {spread}, "
        f"at T = {short['steps']:,}"
    )
    if math.isnan(gain):
        evidence = "every rate diverged"
    verdict = judge_positive(gain, uncertainty, tolerance)
    name = "resnet_wsd"
    claim = Claim(name, _STATEMENTS[name], math.nan, gain, tolerance, verdict, evidence)
    return _qualified(claim, short, int(short["on_edge"]) + int(full["on_edge"]))


def _qualified(claim: Claim, setup: pd.Series, on_edge: int) -> Claim:
    evidence = f"{setup['data']}, {setup['scale']} scale: {claim.evidence}"
    if on_edge:
        evidence += f"; {on_edge} best rate(s) on the edge of the grid"
    claim = replace(claim, evidence=evidence, verdict="inconclusive" if on_edge else claim.verdict)
    if setup["paper_setup"]:
        return claim
    if (own := setup.get("experiment", setup["model"])) != setup["model"]:
        name = f"{own}{claim.id.removeprefix(setup['model'])}_{setup['scale']}"
        return replace(claim, id=name, claim=f"{setup['network']}:{claim.claim.partition(':')[2]}")
    suffix = "laptop" if setup["scale"] == "laptop" else "stand_in"
    return replace(claim, id=f"{claim.id}_{suffix}", claim=f"{claim.claim} (stand-in run only)")
