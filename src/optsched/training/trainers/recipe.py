"""What defines a run, apart from its schedule; and what only decides where and how fast it runs."""

import hashlib
import json
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Literal


def short_hash(value: Any) -> str:
    """Eight characters that identify a JSON value."""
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
    # A user's `FILE.py:FUNCTION` in place of the paper's model, and a hash of its code.
    network: str | None = field(default=None, kw_only=True)
    network_digest: str | None = field(default=None, kw_only=True)

    def describe(self) -> dict[str, Any]:
        """The recipe as JSON. Fields at their defaults are left out.

        So a field that is added with a default changes the name of no run that exists.
        """
        values = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}
        return {"model": self.model, "revision": self.revision, **values}

    @property
    def name(self) -> str:
        """Any change of recipe changes the name, so its runs never mix with another's."""
        model = self.network.rpartition(":")[2] if self.network else self.model
        return f"{model}_width{self.width}_seed{self.seed}_{short_hash(self.describe())}"


@dataclass(frozen=True)
class ResNetRecipe(_Recipe):
    """The fields are those of `ResNetSweep`, with one width and one seed."""

    model = "resnet"
    revision = 1

    stem_stride: int = 1
    stream_shift: int | None = None
    stream_mirror: bool = True
    optimizer: str | None = None  # Its name and options as JSON, since a recipe is hashed.

    @property
    def parameters(self) -> int:
        """For colour images in ten classes. For a user's network it is only a guess."""
        return 27 * self.width + 18 * self.depth * self.width**2 + 160 * self.width


@dataclass(frozen=True)
class LanguageRecipe(_Recipe):
    """The fields are those of `LanguageSweep`, with one width and one seed."""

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
    weight_tying: bool = True

    @property
    def embeddings(self) -> int:
        """The vocabulary, padded to a multiple of 128 as OLMo does for speed."""
        return -(-self.vocabulary // 128) * 128

    @property
    def parameters(self) -> int:
        """All of them, embeddings included. An untied readout has a bias too."""
        blocks = self.depth * (12 * self.width + 13) + 2
        readout = 0 if self.weight_tying else self.embeddings * (self.width + 1)
        return (blocks + self.embeddings + self.context) * self.width + readout


Recipe = ResNetRecipe | LanguageRecipe


def parse_recipe(description: dict[str, Any]) -> Recipe:
    """The inverse of `describe`."""
    given = {k: v for k, v in description.items() if k not in ("model", "revision")}
    return ResNetRecipe(**given) if description["model"] == "resnet" else LanguageRecipe(**given)


@dataclass(frozen=True)
class Machine:
    """These move results by rounding at most, so changing them retrains nothing."""

    gpus: int = 0
    use_cpu: bool = False
    microbatch: int = 16
    checkpoint_every: int = 1000
    stack: int = 1

    @property
    def processes(self) -> int:
        """One for each GPU."""
        return max(self.gpus, 1)
