"""The theory commands' results, for people."""

from typing import Any

_EVALUATIONS = {
    "exact": "exact recursion",
    "compressed": "every step, on a compressed spectrum",
    "blocks": "blocks of steps, on a compressed spectrum",
}


def summarize(facts: dict[str, Any]) -> str:
    """`facts` is the object that --json prints."""
    rows = {}
    if "phase" in facts:
        rows["phase"] = facts["phase"] or "not defined for a measured spectrum"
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
        gap = facts["optimality_gap"]
        within = f", within about {gap:.0e} of the optimum" if gap else ""
        rows["solved"] = f"{facts['method']}, converged in {facts['seconds']:.3g} s{within}"
    lines = [f"{name:<13}{text}" for name, text in rows.items()]
    if baselines := facts.get("baselines"):
        batch = baselines["constant"]["batch"]
        lines += ["", f"The best of each family, with plain SGD at batch {batch:,}:"]
        for name, rival in baselines.items():
            behind = "" if rival["behind"] is None else f"{rival['behind']:8.1%} behind"
            decay = f", decay over {rival['decay_steps']:,} steps" if name == "wsd" else ""
            label = "WSD" if name == "wsd" else name
            lines.append(
                f"{label:<13}{rival['excess_loss']:.6e} {behind}  (peak {rival['peak']:.4g}{decay})"
            )
    return "\n".join(lines)
