"""The `cooldowns` section of config.yaml."""

from typing import Annotated, Self

from pydantic import Field, PositiveInt, model_validator

from optsched.config.section import Section

_Share = Annotated[float, Field(gt=0, lt=1)]


class Cooldowns(Section):
    """config.yaml explains each key. The defaults are for files that are older than the section."""

    rates: list[Annotated[float, Field(ge=0, le=1)]] = Field(default=[0.3, 0.7], min_length=1)
    checkpoints: list[_Share] = Field(default=[0.125, 0.5], min_length=1)
    lengths: list[Annotated[float, Field(gt=0)]] = Field(default=[0.1, 0.333], min_length=1)
    budget: Annotated[int, Field(ge=200, le=10**6)] = 2000
    scored_targets: PositiveInt = 50_000

    @model_validator(mode="after")
    def _check_room(self) -> Self:
        if max(self.checkpoints) * (1 + max(self.lengths)) > 0.9:
            raise ValueError(
                "the last cooldown must end by 0.9 of the longest horizon, to leave fresh data"
            )
        return self
