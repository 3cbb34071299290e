"""The batch and the rate that runs usually have, which stand in for those that are not stated."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optsched.forecast.runs.blocks import Settings
from optsched.forecast.runs.run import USUAL_WEIGHT_DECAY
from optsched.schedules.schedule import MAX_STEPS, Floats

# The language model that the priors are stated for.
USUAL_PARAMETERS, USUAL_TOKENS, USUAL_STEPS, USUAL_RATE = 3e8, 1e10, 25_000, 0.0015

# The powers of size and of tokens by which each usually grows, and what that belief is worth.
_BATCH_POWERS, _RATE_POWERS, _WORTH = (0.0, 0.5), (-0.4, 0.1), 0.02
_FEWEST_STEPS, _WARMUP_SHARE = 20, 0.05


class StepLaw(NamedTuple):
    """The peak rate, and the batch in tokens, by Step Law's rule (Li et al., arXiv:2503.04715)."""

    peak_lr: float
    batch: float


def step_law(parameters: float, tokens: float) -> StepLaw:
    """The rule for AdamW, and for `parameters` that leave out embeddings."""
    return StepLaw(1.79 * parameters**-0.713 * tokens**0.307, 0.58 * tokens**0.571)


class Recipe:
    """How the batch and the rate of some `runs` follow their size and tokens.

    `assumed` has, for each run, which of batch, rate and weight_decay it does not state. The
    trends are those of the `models` among them, or else of all.

    Attributes:
        counts_tokens: Whether the runs' lengths are known in tokens, and not only in steps.
        is_language_model: Whether their sizes and tokens are like those of language models.
        parameters: The size that the priors are stated for: the usual language model's, or else
            the middle of these runs'. So are `tokens`.
        steady_batch: The batch, if all runs that state one have the same.
        weight_decay: The middle of the stated decays.
    """

    def __init__(
        self,
        runs: Sequence[Settings],
        assumed: Sequence[Sequence[str]],
        models: Sequence[Settings] | None = None,
    ) -> None:
        def stating(name: str) -> list[Settings]:
            pairs = zip(models or runs, assumed, strict=False)
            return sorted((run for run, blank in pairs if name not in blank), key=lambda x: x[:-1])

        counted = [run for run in runs if run.batch != 1]
        size, tokens = np.exp(np.median(_logs(counted or runs), axis=0)).tolist()
        self.counts_tokens = bool(counted)
        self.is_language_model = size >= 1e6 and tokens >= max(1e7, 0.2 * size)
        usual = (USUAL_PARAMETERS, USUAL_TOKENS) if self.is_language_model else (size, tokens)
        self.parameters, self.tokens = float(usual[0]), float(usual[1])
        batches = {run.batch for run in stating("batch")}
        self.steady_batch = max(batches) if batches and max(batches) < 1.02 * min(batches) else None
        decays = [run.weight_decay for run in stating("weight_decay")] or [USUAL_WEIGHT_DECAY]
        self.weight_decay = float(np.median(decays))
        self._batch = self._trend(stating("batch"), "batch", _BATCH_POWERS, usual[1] / USUAL_STEPS)
        self._rate = self._trend(stating("rate"), "level", _RATE_POWERS, USUAL_RATE)

    def batch(self, parameters: float, tokens: float) -> float:
        """The usual batch for a run with these `parameters` and `tokens`."""
        return self.steady_batch or self._along(self._batch, parameters, tokens)

    def rate(self, parameters: float, tokens: float) -> float:
        """Its usual rate, as the peak of a cosine decay."""
        return self._along(self._rate, parameters, tokens)

    def steps(self, parameters: float, tokens: float) -> int:
        """Its usual updates."""
        return min(max(round(tokens / self.batch(parameters, tokens)), _FEWEST_STEPS), MAX_STEPS)

    @staticmethod
    def warmup(steps: int) -> int:
        """The usual warm-up of a run of `steps`."""
        return round(_WARMUP_SHARE * steps)

    def _along(self, trend: Floats, parameters: float, tokens: float) -> float:
        return math.exp(trend @ [1, *np.log([parameters / self.parameters, tokens / self.tokens])])

    def _trend(
        self, runs: Sequence[Settings], name: str, powers: Sequence[float], usual: float
    ) -> Floats:
        """A power law through the values of `name`, which has the usual `powers` where in doubt."""
        prior = np.array([math.log(usual), *powers])
        if not runs:
            return prior
        causes = np.insert(_logs(runs) - np.log([self.parameters, self.tokens]), 0, 1, axis=1)
        misses = np.log([getattr(run, name) for run in runs]) - causes @ prior
        curvature = causes.T @ causes + np.diag([0, _WORTH, _WORTH])
        return prior + np.linalg.solve(curvature, causes.T @ misses)


def _logs(runs: Sequence[Settings]) -> Floats:
    return np.log([(run.parameters, run.tokens) for run in runs])
