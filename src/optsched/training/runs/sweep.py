"""From the configuration to the points of a sweep, the runs behind them, and their jobs."""

import json
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

from optsched.config.experiments import LanguageSweep, ResNetSweep
from optsched.config.load import Config
from optsched.training.data.sources import Data, image_data, token_data
from optsched.training.runs.run import Family, Run, into_stacks
from optsched.training.trainers.network_source import check_takes_width, source_digest, split_name
from optsched.training.trainers.recipe import (
    LanguageRecipe,
    Machine,
    Recipe,
    ResNetRecipe,
    short_hash,
)

MODELS = ("resnet", "lm")
MODEL_NAMES = {"resnet": "ResNet", "lm": "transformer"}
# A figure asks for the parts that it shows, and so trains no others.
PARTS = ("constant", "widths", "annealed", "floorless", "wsd")


@dataclass(frozen=True)
class Experiment:
    """One model at one scale."""

    config: Config
    scale: str
    model: str

    @cached_property
    def sweep(self) -> ResNetSweep | LanguageSweep:
        """Its block of config.yaml."""
        return getattr(getattr(self.config.experiments, self.scale), self.model)

    @cached_property
    def data(self) -> Data:
        """What it trains on."""
        if isinstance(self.sweep, ResNetSweep):
            return image_data(self.config, self.sweep)
        return token_data(self.config, self.sweep)

    @property
    def network_name(self) -> str:
        """What figures and claims call its model."""
        return split_name(self.sweep.network)[1] if self.sweep.network else MODEL_NAMES[self.model]

    @property
    def name(self) -> str:
        """`model`, unless the network or the data is the user's own: then it names both."""
        if self.sweep.network or self.sweep.data in self.config.experiments.datasets:
            return f"{self.network_name.lower()}_on_{self.sweep.data}"
        return self.model

    @property
    def root(self) -> str:
        """The folder of its scale's runs."""
        return f"results/runs/{self.scale}"

    @property
    def machine(self) -> Machine:
        """Where and how its runs train."""
        sweep = self.sweep
        microbatch = sweep.microbatch if isinstance(sweep, LanguageSweep) else sweep.batch
        return Machine(
            sweep.gpus, self.config.use_cpu, microbatch, sweep.checkpoint_every, sweep.stack
        )

    def recipe(self, seed: int, width: int | None = None) -> Recipe:
        """The recipe of one seed, at the sweep's own width unless another is given."""
        s = self.sweep
        common = (self.data.name, width or s.width, s.depth, s.batch, seed, s.shuffle_window)
        if isinstance(s, ResNetSweep):
            chosen = s.optimizer and [s.optimizer.name, s.optimizer.options]
            optimizer = json.dumps(chosen, sort_keys=True) if chosen else None
            images = (s.stem_stride, s.stream_shift, s.stream_mirror)
            return ResNetRecipe(*common, s.evaluate_every, *images, optimizer, **self._network)
        shape = (s.head_width, s.context, s.vocabulary)
        adam = (s.betas[0], s.betas[1], s.epsilon, s.weight_decay)
        others = (s.clip, s.precision, s.weight_tying)
        return LanguageRecipe(*common, s.evaluate_every, *shape, *adam, *others, **self._network)

    @cached_property
    def _network(self) -> dict[str, Any]:
        if not (network := self.sweep.network):
            return {}
        if set(self.sweep.widths) - {self.sweep.width}:
            check_takes_width(network)
        return {"network": network, "network_digest": source_digest(network)}

    @cached_property
    def points(self) -> dict[Run, Run]:
        """Each run that the figures show, and the run that is trained to measure it."""
        sweep = self.sweep
        points: dict[Run, Run] = {}
        for seed, rate, width in product(sweep.seeds, sweep.rates, {sweep.width, *sweep.widths}):
            recipe = self.recipe(seed, width)
            wanted = [
                Run(recipe, family, rate, steps, sweep.warmup, shape)
                for family, steps, shape in self._schedules(width)
            ]
            longest = max(
                (run for run in wanted if run.family == "constant"), key=lambda r: r.steps
            )
            from_log = {
                run
                for run in wanted
                if run == longest
                or (run.family == "constant" and run.steps % sweep.evaluate_every == 0)
            }
            branches = {run.branch_step for run in set(wanted) - from_log} - {0}
            trunk = replace(longest, keep=tuple(sorted({*branches, longest.steps})))
            points |= {run: trunk if run in from_log else run for run in wanted}
        return dict(sorted(points.items(), key=lambda item: _position(item[0])))

    def _schedules(self, width: int) -> list[tuple[Family, int, float]]:
        sweep = self.sweep
        shapes: list[tuple[Family, float]] = [("constant", 0.0)]
        if isinstance(sweep, ResNetSweep):
            shapes += [("polynomial", sweep.decay_power)]
            shapes += [("wsd", exponent) for exponent in sweep.anneal_exponents]
        else:
            shapes += [("cosine", sweep.cosine_floor)]
            shapes += [("cosine", 0.0)] if sweep.floorless_cosine else []
        horizons = sweep.horizons if width == sweep.width else []
        schedules = {(family, steps, shape) for family, shape in shapes for steps in horizons}
        if width in sweep.widths:
            schedules.add(("constant", sweep.width_horizon, 0.0))
        return list(schedules)

    @cached_property
    def runs(self) -> list[Run]:
        """Those that are trained, each after the run that it branches from."""
        return sorted(set(self.points.values()), key=lambda run: (not run.keep, _position(run)))

    def part(self, name: str) -> list[Run]:
        """The points of one of `PARTS`."""
        sweep = self.sweep
        if name == "widths":
            return [
                run
                for run in self.points
                if (run.family, run.steps) == ("constant", sweep.width_horizon)
                and run.recipe.width in sweep.widths
            ]
        return [r for r in self.points if self._part_of(r) == name and r.steps in sweep.horizons]

    def _part_of(self, run: Run) -> str:
        if run.recipe.width != self.sweep.width:
            return "widths"
        if isinstance(self.sweep, LanguageSweep) and run.family == "cosine":
            return "annealed" if run.shape == self.sweep.cosine_floor else "floorless"
        return run.family if run.family in PARTS else "annealed"

    @cached_property
    def jobs(self) -> dict[str, list[Run]]:
        """The runs of each job, by a name that changes when they do."""
        if self.sweep.job_per == "run":
            return {_stack_name(stack): stack for stack in into_stacks(self.runs, self.sweep.stack)}
        grouped = defaultdict(list)
        for run in self.runs:
            grouped[f"{self.model}_{self._part_of(run)}_seed{run.recipe.seed}"].append(run)
        return {f"{k}_{short_hash([run.path for run in v])}": v for k, v in grouped.items()}

    def stacks(self, job: str) -> list[list[Run]]:
        """A job's runs, in the groups that train as one network."""
        return into_stacks(self.jobs[job], self.sweep.stack)

    def jobs_of_part(self, name: str) -> list[str]:
        """The jobs that one of `PARTS` needs."""
        return sorted({self._job_of[self.points[point]] for point in self.part(name)})

    def parent_jobs(self, job: str) -> list[str]:
        """The other jobs that leave the checkpoints which this one's runs start from."""
        trunks = (self._trunks[run.relatives] for run in self.jobs[job] if run.branch_step)
        return sorted({self._job_of[trunk] for trunk in trunks} - {job})

    @cached_property
    def _job_of(self) -> dict[Run, str]:
        return {run: job for job, runs in self.jobs.items() for run in runs}

    @cached_property
    def _trunks(self) -> dict[str, Run]:
        return {run.relatives: run for run in self.runs if run.keep}


def _stack_name(stack: list[Run]) -> str:
    others = f"_stack{short_hash([run.path for run in stack])}" if len(stack) > 1 else ""
    return stack[0].path.replace("/", ".") + others


def _position(run: Run) -> tuple:
    return (run.recipe.seed, run.recipe.width, run.family, run.shape, run.steps, run.rate)
