"""Loss against compute for several model sizes, and the frontier over all sizes."""

import math

import pandas as pd

from optsched.config.theory import Fig7
from optsched.control import allocate_compute, solve
from optsched.model import Model, PowerLaw
from optsched.studies.shared import logged


def run(section: Fig7) -> pd.DataFrame:
    """`loss` is L − σ₀², for a teacher with infinitely many features."""
    rows = []
    for phase, pair in section.pairs().items():
        for features in logged(phase, section.features):
            spectrum = PowerLaw(pair.a, pair.b, features, math.inf)
            model = Model(spectrum, section.noise, section.batch)
            for steps in section.horizons.whole():
                loss = solve(model, steps, tolerance=1e-2).excess_loss + spectrum.unlearnable_power
                rows.append(
                    ("size", phase, section.batch * features * steps, features, steps, loss)
                )
        teacher = Model(PowerLaw(pair.a, pair.b, math.inf), section.noise, section.batch)
        for compute in logged(f"{phase} frontier", section.compute.whole()):
            best = allocate_compute(teacher, compute)
            rows.append(("frontier", phase, compute, best.features, best.steps, best.loss))
    return pd.DataFrame(rows, columns=["kind", "phase", "compute", "features", "steps", "loss"])
