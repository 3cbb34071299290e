"""The theory commands' results, for people."""

from typing import Any

from optsched.files.phrases import describe_excess

_EVALUATIONS = {
    "exact": "exact recursion",
    "compressed": "every step, on a compressed spectrum",
    "blocks": "blocks of steps, on a compressed spectrum",
}


def summarize(facts: dict[str, Any]) -> str:
    """A few lines from `facts`, the object that --json prints."""
    rows = {}
    if "phase" in facts:
        rows["phase"] = facts["phase"] or "not defined for a measured spectrum"
        if facts["features_exhausted"]:
            rows["phase"] += " at first, but" if facts["phase"] else ";"
            rows["phase"] += " this run exhausts the features"
    if "features" in facts:
        rows["features"] = f"{facts['features']:,}"
        rows["loss"] = f"{facts['loss']:.6e}  (above the label noise, with the missing features)"
    rows["steps"] = f"{facts['steps']:,}"
    error = (
        f", relative error about {facts['error_estimate']:.0e}" if facts["error_estimate"] else ""
    )
    rows["excess loss"] = (
        f"{facts['excess_loss']:.6e}  ({_EVALUATIONS[facts['evaluation']]}{error})"
    )
    rows["noise floor"] = f"{facts['noise_floor']:.6g}"
    if "method" in facts:
        rows["peak rate"] = f"{facts['peak_lr']:.4g}"
        rows["solved"] = f"{facts['method']}, in {facts['seconds']:.3g} s"
        rows["status"] = _status(facts["status"], facts["optimality_gap"])
    lines = [f"{name:<13}{text}" for name, text in rows.items()]
    if baselines := facts.get("baselines"):
        lines += ["", *_rivals(baselines)]
    return "\n".join(lines)


def _status(status: str, gap: float | None) -> str:
    if gap is None:
        return f"{status}: the best smooth schedule that was found"
    if status == "approximate":
        return f"{status}: the loss may be {describe_excess(gap)} the optimum"
    return f"{status}, to within about {gap:.0e}" if gap else status


def _rivals(baselines: dict[str, dict[str, Any]]) -> list[str]:
    batch, samples = (baselines["constant"][key] for key in ("batch", "samples"))
    budget = f"at batch {batch:,}"
    if batch != int(batch):
        budget = f"on the same {samples:,} samples (batch {int(batch):,}, then {int(batch) + 1:,})"
    lines = [f"The best of each family, with plain SGD {budget}:"]
    for name, rival in baselines.items():
        behind = "" if rival["behind"] is None else describe_excess(rival["behind"], "behind")
        behind += " the loss" if behind.endswith("times") else ""
        decay = f", decay over {rival['decay_steps']:,} steps" if name == "wsd" else ""
        label = "WSD" if name == "wsd" else name
        lines.append(
            f"{label:<13}{rival['excess_loss']:.6e} {behind:>15}  (peak {rival['peak']:.4g}{decay})"
        )
    return lines
