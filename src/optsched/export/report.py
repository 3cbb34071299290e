"""What `optsched export` says, in words and as JSON."""

import textwrap
from typing import Any

from optsched.export.nearest import Export
from optsched.schedules.rates_alone import ramps_batch

# Past this typical gap, a built-in schedule is another schedule rather than the plan rounded.
_FAR = 0.05
# A fit may show that the difference costs less than this share of the loss, which is little.
_CHEAP = 0.002
_WIDTH = 100


def export_record(export: Export) -> dict[str, Any]:
    planned, exported = export.plan_loss, export.loss
    return {
        "trainer": export.trainer,
        "settings": export.settings,
        "text": export.text,
        "typical_gap": export.typical_gap,
        "largest_gap": export.largest_gap,
        "largest_gap_step": export.largest_gap_step,
        "plan_loss": planned,
        "loss": exported,
        "loss_cost": None if planned is None or exported is None else exported - planned,
        "notes": list(export.notes),
        "not_carried": export.not_carried,
        "start": export.start,
    }


def describe_export(export: Export) -> str:
    remarks = [_distance(export), _cost(export), *export.notes]
    if _needs_adapter(export):
        remarks.append("No built-in schedule is close; an adapter would follow the plan exactly.")
    resumed = f", for a run that resumes at step {export.start:,}" * bool(export.start)
    lines = [
        f"The nearest schedule built into {export.trainer}{resumed}:\n",
        textwrap.indent(export.text, "    ") + "\n",
        *map(_wrapped, remarks),
    ]
    if export.not_carried:
        lines += ["", "Not carried by these settings:"]
        lines += [_wrapped(f"- {remark}", "  ") for remark in export.not_carried.values()]
    return "\n".join(lines)


def _needs_adapter(export: Export) -> bool:
    if "batch_ramp" in export.not_carried or ramps_batch(export.schedule):
        return False  # Most trainers' adapters refuse a ramp.
    if export.loss is not None and export.plan_loss is not None:
        return export.typical_gap > _FAR and export.loss > (1 + _CHEAP) * export.plan_loss
    return export.typical_gap > _FAR


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _distance(export: Export) -> str:
    if export.largest_gap < 1e-5:
        return "Its rates are the plan's, at every update."
    return (
        f"Its rates differ from the plan's by {_percent(export.typical_gap)} of the peak on "
        f"average (root mean square), and by {_percent(export.largest_gap)} at most, at step "
        f"{export.largest_gap_step:,}."
    )


def _cost(export: Export) -> str:
    planned, exported = export.plan_loss, export.loss
    if planned is None or exported is None:
        return "Add --fit FIT.json to see what any difference costs in loss."
    given = ", once the batch is set as below" * ("batch" in export.not_carried)
    return (
        f"The forecast final loss is {exported:.5g}, against the plan's {planned:.5g}: a "
        f"{'cost' if exported >= planned else 'gain'} of {abs(exported - planned):.2g} "
        f"({_percent(abs(exported / planned - 1))}){given}."
    )


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{share:.2%}" if share >= 5e-5 else "under 0.01%"
