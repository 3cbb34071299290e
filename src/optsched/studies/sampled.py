"""The recursions beside the mean of sampled runs."""

import pandas as pd

from optsched.config.theory import Sampled
from optsched.model import loss_curve, sample_runs
from optsched.schedules import Schedule, linear
from optsched.studies.shared import logged, model_of


def run(section: Sampled) -> pd.DataFrame:
    """The study for `section`."""
    model, lr = model_of(section, section), linear(section.steps, section.peak).lr
    tables = []
    for optimizer, beta in logged("optimizer", [("sgd", None), ("momentum", section.beta)]):
        schedule = Schedule(lr, beta=beta)
        exact = loss_curve(schedule, model)
        runs = sample_runs(schedule, model, section.runs, section.seed)
        columns = {"optimizer": optimizer, "step": exact.step, "recursion": exact.excess_loss}
        columns |= {"sampled": runs.excess_loss, "standard_error": runs.standard_error}
        tables.append(pd.DataFrame(columns).iloc[1:])
    return pd.concat(tables)
