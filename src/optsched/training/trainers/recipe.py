"""What defines a run, apart from its schedule; and what only decides where and how fast it runs."""

import hashlib
import json
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Literal


def short_hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


@dataclass(frozen=True)
class _Recipe:
    model: ClassVar[str]
    # Runs cost too much to repeat after every edit, so they follow this number, not the source.
    # Raise it when a trainer's arithmetic changes; a test pins each revision's losses.
    revision: ClassVar[int]

    data: str
    width: int
    depth: int
    batch: int
    seed: int
    shuffle_window: int
    evaluate_every: int

    def describe(self) -> dict[str, Any]:
        return {"model": self.model, "revision": self.revision, **asdict(self)}

    @property
    def name(self) -> str:
        """Any change of recipe changes the name, so its runs never mix with another's."""
        return f"{self.model}_width{self.width}_seed{self.seed}_{short_hash(self.describe())}"


@dataclass(frozen=True)
class ResNetRecipe(_Recipe):
    model = "resnet"
    revision = 1

    @property
    def parameters(self) -> int:
        """For colour images."""
        return 27 * self.width + 18 * self.depth * self.width**2 + 160 * self.width


@dataclass(frozen=True)
class LanguageRecipe(_Recipe):
    model = "lm"
    revision = 1

    head_width: int
    context: int
    vocabulary: int
    beta1: float
    beta2: float
    epsilon: float
    weight_decay: float
    clip: float | None
    precision: Literal["bf16", "fp32"]

    @property
    def embeddings(self) -> int:
        """The vocabulary, padded to a multiple of 128 as OLMo does for speed."""
        return -(-self.vocabulary // 128) * 128

    @property
    def parameters(self) -> int:
        blocks = self.depth * (12 * self.width + 13) + 2
        return (blocks + self.embeddings + self.context) * self.width


Recipe = ResNetRecipe | LanguageRecipe


def parse_recipe(description: dict[str, Any]) -> Recipe:
    """The inverse of `describe`."""
    fields = {k: v for k, v in description.items() if k not in ("model", "revision")}
    return ResNetRecipe(**fields) if description["model"] == "resnet" else LanguageRecipe(**fields)


@dataclass(frozen=True)
class Machine:
    """These move results by rounding at most, so changing them retrains nothing."""

    gpus: int = 0
    use_cpu: bool = False
    microbatch: int = 16
    checkpoint_every: int = 1000

    @property
    def processes(self) -> int:
        return max(self.gpus, 1)
