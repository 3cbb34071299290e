"""Rate schedules with one χ₀, each with its matched batches."""

import pandas as pd

from optsched import schedules
from optsched.asymptotics import matched_batches, total_rate
from optsched.config.theory import Degenerate
from optsched.model import evaluate
from optsched.studies.shared import logged, model_of


def run(section: Degenerate) -> pd.DataFrame:
    """The study for `section`.

    `even_loss`, with the same rates at an even batch, shows what the matching removes.
    """
    model, rows = model_of(section, section), []
    reach = total_rate(model, section.samples)
    for family in logged("family", ["constant", "linear", "cosine", "one_minus_sqrt"]):
        shape = getattr(schedules, family)(section.steps, 1.0).lr
        even = schedules.Schedule(shape * reach / shape.sum(), section.samples // section.steps)
        matched = matched_batches(even, model, section.samples)
        rows.append((family, *(evaluate(each, model).excess_loss for each in (matched, even))))
    return pd.DataFrame(rows, columns=["family", "excess_loss", "even_loss"])
