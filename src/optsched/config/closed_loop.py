"""The `closed_loop` section of config.yaml."""

from typing import Annotated, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from optsched.config.section import Section


class Trial(Section):
    """One model's short runs."""

    steps: Annotated[int, Field(ge=10, le=10**5)]
    rates: list[PositiveFloat] = Field(min_length=1)


class ClosedLoop(Section):
    """Settings of `snakemake closed_loop`. config.yaml explains each."""

    factor: Annotated[int, Field(ge=1, le=10)]
    evaluations: Annotated[int, Field(ge=5)]
    seeds: list[NonNegativeInt] = Field(min_length=2)
    tuning_seed: NonNegativeInt
    tuning_runs: PositiveInt
    tuning_ratio: Annotated[float, Field(gt=1)]
    resnet: Trial
    lm: Trial

    @model_validator(mode="after")
    def _check_seeds(self) -> Self:
        if len({*self.seeds, self.tuning_seed}) <= len(self.seeds):
            raise ValueError("seeds must differ from each other and from tuning_seed")
        return self
