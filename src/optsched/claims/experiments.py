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

    Args:
        points: The runs' final losses, of one model or both.
        best: Their best rates.
        fits: The power laws of those.
        tolerances: What counts as level, and as a gain.
    """
    laws = fits[(fits["quantity"] == "best_rate") & (fits["schedule"] != "wsd")]
    claims = [_rate_claim(law, tolerances.rate_exponent) for _, law in laws.iterrows()]
    if (best["schedule"] == "wsd").any():
        claims.append(_anneal_claim(points, tolerances.loss_gain))
    return sorted(
        claims, key=lambda claim: [claim.id.startswith(n) for n in _STATEMENTS].index(True)
    )


def _rate_claim(law: pd.Series, tolerance: float) -> Claim:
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
    suffix = "laptop" if setup["scale"] == "laptop" else "stand_in"
    return replace(claim, id=f"{claim.id}_{suffix}", claim=f"{claim.claim} (stand-in run only)")
