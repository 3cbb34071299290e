"""The batch ramp against a constant batch, at equal budgets of samples."""

import pandas as pd

from optsched.asymptotics import batch_ramp
from optsched.config.theory import Fig8
from optsched.control import best_of_family, solve
from optsched.model import evaluate
from optsched.studies.shared import logged, model_of, trajectory


def run(section: Fig8) -> pd.DataFrame:
    """The study for `section`.

    The strategy "ramp" is the closed form; "joint" is optimised over as many steps.
    """
    model, cap = model_of(section, section), section.lr_max
    rows = []
    for samples in logged("samples", sorted({*section.budgets.whole(), section.samples})):
        ramp, steps = batch_ramp(model, samples, cap), samples // model.batch
        joint = solve(model, ramp.steps, lr_max=cap, optimize="lr,batch", samples=samples)
        runs = {
            "constant": best_of_family("constant", model, steps, lr_max=cap).schedule,
            "optimal": solve(model, steps, lr_max=cap).schedule,
            "ramp": ramp,
            "joint": joint.schedule,
        }
        for strategy, schedule in runs.items():
            labels = {"strategy": strategy, "samples": samples}
            result = {"steps": schedule.steps, "excess_loss": evaluate(schedule, model).excess_loss}
            rows.append({"kind": "final", **labels, **result})
            if samples == section.samples:
                rows += trajectory(schedule, model, **labels, batch=model.batch)
    return pd.DataFrame(rows)
