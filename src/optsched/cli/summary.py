"""The theory commands' results, for people."""

from typing import Any

from optsched.files.phrases import describe_excess

_EVALUATIONS = {
    "exact": "exact recursion",
    "compressed": "every step, on a compressed spectrum",
    "blocks": "blocks of steps, on a compressed spectrum",
}
_LABELS = {"wsd": "WSD", "tail_average": "tail average", "exponential_average": "EMA"}
_SETTINGS = {
    "peak": "peak {:.4g}",
    "decay_steps": "decay over {:,} steps",
    "averaged_steps": "mean of the last {:,} steps",
    "memory": "memory of {:,.1f} steps",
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
        if "peak_direct_lr" in facts:
            rows["peak rate"] += f" on the velocity, {facts['peak_direct_lr']:.4g} on the gradient"
        if facts["objective"] is not None:
            rows["objective"] = f"{facts['objective']:.6e}"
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
        settings = [text.format(rival[key]) for key, text in _SETTINGS.items() if key in rival]
        lines.append(
            f"{_LABELS.get(name, name):<13}{rival['excess_loss']:.6e} {behind:>15}  "
            f"({', '.join(settings)})"
        )
    return lines
