"""Which checkpoints of an experiment's model are measured, and which cooldowns follow them."""

import json
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path

from optsched.training.data.tokens import whole_windows
from optsched.training.runs.run import Run
from optsched.training.runs.sweep import Experiment
from optsched.training.trainers.recipe import (
    LanguageRecipe,
    Machine,
    Recipe,
    parse_recipe,
    short_hash,
)

SHAPES = ("linear", "cosine", "one_minus_sqrt", "optimal")


@dataclass(frozen=True)
class Trial:
    """Constant-rate runs, the trunks, with cooldowns from their checkpoints.

    Attributes:
        rates: One for each trunk.
        cooldowns: Pairs of a checkpoint's step and the length of a cooldown from it.
        early: A further step at which the first trunk is measured, to forecast whole runs; or None.
        steps: The longest horizon. Between the last cooldown and here, the data are fresh.
    """

    model: str
    scale: str
    label: str
    recipe: Recipe
    machine: Machine
    data: str
    warmup: int
    rates: list[float]
    cooldowns: list[list[int]]
    early: int | None
    steps: int
    budget: int
    scored_targets: int

    @property
    def checkpoints(self) -> list[tuple[float, int]]:
        """The rate and step of each that is measured."""
        later = product(self.rates, sorted({step for step, _ in self.cooldowns}))
        return [*([] if self.early is None else [(self.rates[0], self.early)]), *later]

    @property
    def kept(self) -> tuple[int, ...]:
        """The steps of the checkpoints."""
        return tuple(sorted({step for _, step in self.checkpoints}))

    @property
    def fresh(self) -> tuple[int, int, int]:
        """Three steps that bound the data for measuring, and then those for scoring."""
        first = max(map(sum, self.cooldowns))
        return first, (first + self.steps) // 2, self.steps

    def trunk(self, rate: float) -> Run:
        """The run at a constant `rate`."""
        return Run(self.recipe, "constant", rate, self.kept[-1], self.warmup, keep=self.kept)

    def folder(self, rate: float) -> Path:
        """Where that run lies, with its measurements and its cooldowns."""
        name = f"{self.trunk(rate).path}_{short_hash(self.kept)}"
        return Path("results/cooldowns", self.scale, name)

    def stacks(self) -> tuple[list[list[Run]], list[list[Run]]]:
        """Stacks that take as long as the stage that measures, and as the one that cools down."""
        trunk, size = self.trunk(self.rates[0]), self.machine.stack
        measuring = [trunk.steps] * -(-len(self.rates) // size) + [self.budget] * len(
            self.checkpoints
        )
        cooling = [length for _, length in self.cooldowns] * -(
            -len(self.rates) * len(SHAPES) // size
        )
        first, second = ([[replace(trunk, steps=n)] for n in each] for each in (measuring, cooling))
        return first, second

    def to_json(self) -> str:
        """For a job's command line."""
        return json.dumps(asdict(self) | {"recipe": self.recipe.describe()})


def parse_trial(text: str) -> Trial:
    """The inverse of `Trial.to_json`."""
    given = json.loads(text)
    made = {"recipe": parse_recipe(given["recipe"]), "machine": Machine(**given["machine"])}
    return Trial(**given | made)


def trial_of(experiment: Experiment) -> Trial:
    """The trial of the sweep's first seed. Its settings are shares, so it follows any sweep."""
    sweep, wanted = experiment.sweep, experiment.config.cooldowns
    recipe, steps = experiment.recipe(sweep.seeds[0]), sweep.horizons[-1]
    if isinstance(recipe, LanguageRecipe):
        # Each window of a small text has topics of its own. A gradient from a later window would
        # promise gains that a cooldown on this one cannot make, so all are shuffled as one.
        everything = whole_windows(steps * sweep.batch, recipe.shuffle_window)
        recipe = replace(recipe, shuffle_window=everything)
    places = {round(share * (len(sweep.rates) - 1)) for share in wanted.rates}
    checkpoints = {max(round(share * steps), sweep.warmup + 1) for share in wanted.checkpoints}
    pairs = {(at, max(round(share * at), 1)) for at in checkpoints for share in wanted.lengths}
    early = max(sweep.horizons[0] // 2, sweep.warmup, 1)
    return Trial(
        model=experiment.model,
        scale=experiment.scale,
        label=f"{experiment.network_name} on {experiment.data.label}",
        recipe=recipe,
        machine=replace(experiment.machine, gpus=min(experiment.machine.gpus, 1)),
        data=experiment.data.folder,
        warmup=sweep.warmup,
        rates=[sweep.rates[place] for place in sorted(places)],
        cooldowns=[list(pair) for pair in sorted(pairs)],
        early=early if experiment.model == "resnet" else None,
        steps=steps,
        budget=wanted.budget,
        scored_targets=wanted.scored_targets,
    )
