"""Cross-validate the forecasting form against simpler ones: forecast_forms.py FOLDER.

Each form holds some of the optimizer's five parameters at plain SGD's values. The splits are
those of forecast.py, without the Multi-Power Law's own, and with other random choices.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from forecast import protocols, score

from optsched.forecast.models.one_size import estimation

NO_POWERS = {"rate_power": 1, "noise_power": 1}
NO_NORM = {"log_growth": -np.inf, "log_decay": -np.inf}
FORMS = {
    "plain SGD": NO_POWERS | NO_NORM,
    "powers only": NO_NORM,
    "norm only": NO_POWERS,
    "no norm decay": {"log_decay": -np.inf},
    "full": {},
}


def holding(fixed: dict[str, float]) -> Any:
    convert = estimation._Problem.parameters

    def parameters(problem: Any, points: np.ndarray) -> np.ndarray:
        held = points.copy()
        for column, name in zip(held.T, estimation._COORDINATES, strict=False):
            column[:] = fixed.get(name, column)
        return convert(problem, held)

    return patch.object(estimation._Problem, "parameters", parameters)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.set_defaults(choices=5, seed=2, warmup=None)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| curves | protocol |", " | ".join(FORMS), "|\n|" + " --- |" * (2 + len(FORMS)))
    for folder in sorted({file.parent for file in options.folder.rglob("*.csv")}):
        if (folder / "runs.csv").exists():  # It holds several models.
            continue
        for title, splits, ends_only in protocols(sorted(folder.glob("*.csv")), options):
            if len(splits) == 1:
                continue
            errors = []
            for fixed in FORMS.values():
                with holding(fixed):
                    errors.append(score(splits, ends_only)[1])
            print("|", " | ".join([folder.name, title, *errors]), "|", flush=True)


if __name__ == "__main__":
    main()
