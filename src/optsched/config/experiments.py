"""The `experiments` section of config.yaml."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)
from pydantic import model_validator as validator

from optsched.config.section import Section


def _sorted_set(values: list) -> list:
    if len(set(values)) < len(values):
        raise ValueError("a value is listed twice")
    return sorted(values)


_Distinct = AfterValidator(_sorted_set)
_Fraction = Annotated[float, Field(gt=0, lt=1)]
_FileName = Annotated[str, Field(pattern=r"^[\w-][\w.-]*$")]
_Url = Annotated[str, Field(pattern=r"^https?://")]
_Checksum = Annotated[
    str, Field(pattern=r"^(md5:([0-9a-f]{32}|[A-Za-z0-9+/]{22}==)|sha256:[0-9a-f]{64})$")
]
# Runs keep a few numbers a step in memory and in their logs.
_Steps = Annotated[int, Field(gt=0, le=10**6)]

# The data that the experiments can download. Any other name is one of `Experiments.datasets`.
PUBLISHED = {"resnet": ("cifar5m", "fashion_mnist"), "lm": ("c4",)}


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _data_name(name: str) -> str:
    if not re.fullmatch(r"[^\W_][\w-]{0,39}", name):
        raise ValueError("a name is up to 40 letters, digits, _ and -, as it also names folders")
    return name


def _function(name: str) -> str:
    file, _, function = name.rpartition(":")
    if not (file.endswith(".py") and function.isidentifier()):
        raise ValueError("name a file and a function in it, as in networks.py:convnet")
    return name


_DataName = Annotated[str, AfterValidator(_data_name)]
_Paths = Annotated[list[Annotated[str, Field(min_length=1)]], BeforeValidator(_listed)]


class Dataset(Section):
    """A user's own data: images to `train` on, or a folder of `text`."""

    train: _Paths = Field(default_factory=list)
    held_out: _Paths = Field(default_factory=list)
    text: str | None = None

    @validator(mode="after")
    def _check_kind(self) -> Self:
        if bool(self.train) == bool(self.text) or (self.text and self.held_out):
            raise ValueError("give either train (and perhaps held_out) for images, or text alone")
        if set(self.train) & set(self.held_out):
            raise ValueError("a file is both trained on and held out; leave held_out out")
        return self


class Optimizer(Section):
    """A class of `torch.optim`, and what it is given besides the weights and the rate."""

    name: str
    options: dict[str, bool | int | float | list[float]] = Field(default_factory=dict)

    @validator(mode="after")
    def _check_rate(self) -> Self:
        if "lr" in self.options:
            raise ValueError("the sweep's rates set lr")
        return self


class ImageSource(Section):
    """The files of an image data set, and their checksums."""

    url: _Url
    train: list[_FileName] = Field(min_length=1)
    held_out: list[_FileName] = Field(min_length=1)
    checksums: dict[_FileName, _Checksum]
    megabytes: PositiveFloat

    @validator(mode="after")
    def _check_files(self) -> Self:
        for name in self.train + self.held_out:
            if name not in self.checksums:
                raise ValueError(f"{name} has no checksum")
        if set(self.train) & set(self.held_out):
            raise ValueError("a file is both trained on and held out")
        return self


class C4Source(Section):
    """Where C4's shards come from, and how large they are."""

    url: _Url
    checksums: dict[_FileName, _Checksum]
    tokens_per_shard: PositiveInt
    megabytes_per_shard: PositiveFloat


class TokenizerSource(Section):
    """Where GPT-2's tokenizer comes from."""

    url: _Url
    checksum: _Checksum


class Sources(Section):
    """Everything that the experiments download."""

    cifar5m: ImageSource
    fashion_mnist: ImageSource
    c4: C4Source
    tokenizer: TokenizerSource


class Sweep(Section):
    """What the two models' sweeps have in common."""

    width: PositiveInt
    depth: PositiveInt
    batch: PositiveInt
    warmup: NonNegativeInt
    horizons: Annotated[list[_Steps], Field(min_length=1), _Distinct]
    rates: Annotated[list[PositiveFloat], Field(min_length=1), _Distinct]
    widths: Annotated[list[PositiveInt], _Distinct]
    width_horizon: _Steps
    seeds: Annotated[list[Annotated[int, Field(ge=0, lt=2**32)]], Field(min_length=1), _Distinct]
    held_out: PositiveInt
    shuffle_window: PositiveInt
    evaluate_every: PositiveInt
    checkpoint_every: PositiveInt
    job_per: Literal["run", "sweep"]
    gpus: NonNegativeInt
    steps_per_second: PositiveFloat
    # A key with a default is newer than some config.yaml files. The default is what they meant.
    stack: PositiveInt = 1
    loss: Literal["held_out", "training"] = "held_out"
    average_steps: PositiveInt = 2000
    average_share: Annotated[float, Field(gt=0, le=1)] = 1.0
    common_rate: PositiveFloat | None = None
    network: Annotated[str, AfterValidator(_function)] | None = None

    @validator(mode="after")
    def _check_warmup(self) -> Self:
        shortest = min(self.horizons[0], self.width_horizon)
        if self.warmup >= shortest:
            raise ValueError(f"a warm-up of {self.warmup} steps fills the horizon of {shortest}")
        return self

    @validator(mode="after")
    def _check_stack(self) -> Self:
        if self.stack > 1 and self.gpus > 1:
            raise ValueError(f"a stack trains on one GPU, not {self.gpus}; set stack or gpus to 1")
        if self.network and self.gpus > 1:
            raise ValueError(f"your own network trains on one GPU, not {self.gpus}; set gpus to 1")
        return self


class ResNetSweep(Sweep):
    """The ResNet's sweep. config.yaml explains each key."""

    data: str
    image_size: PositiveInt
    decay_power: PositiveFloat
    anneal_exponents: Annotated[list[_Fraction], Field(min_length=1), _Distinct]
    gpus: Annotated[int, Field(ge=0, le=1)]
    stem_stride: PositiveInt = 1
    stream_shift: NonNegativeInt | None = None
    stream_mirror: bool = True
    optimizer: Optimizer | None = None

    @validator(mode="after")
    def _check_images(self) -> Self:
        if self.optimizer and not self.network:
            raise ValueError("the paper's ResNet trains by SGD; an optimizer needs a network")
        if not self.network and self.image_size % (4 * self.stem_stride):
            raise ValueError(f"image_size must be a multiple of 4 × stem_stride {self.stem_stride}")
        if self.stream_shift is not None and self.data == "cifar5m":
            raise ValueError("CIFAR-5M is trained on in one pass; set stream_shift to null")
        if (self.stream_shift or 0) >= self.image_size:
            raise ValueError(f"a stream_shift of {self.stream_shift} moves images out of sight")
        return self


class LanguageSweep(Sweep):
    """The transformer's sweep. config.yaml explains each key."""

    head_width: PositiveInt
    context: Annotated[int, Field(ge=2)]
    vocabulary: Annotated[int, Field(ge=2, le=50257)]
    microbatch: PositiveInt
    betas: tuple[_Fraction, _Fraction]
    epsilon: PositiveFloat
    weight_decay: Annotated[float, Field(ge=0)]
    clip: PositiveFloat | None
    precision: Literal["bf16", "fp32"]
    weight_tying: bool = True
    cosine_floor: Annotated[float, Field(ge=0, lt=1)] = 0.0
    floorless_cosine: bool = False
    data: str = "c4"

    @validator(mode="after")
    def _check_divisions(self) -> Self:
        for width in (self.width, *self.widths):
            if width % self.head_width and not self.network:
                raise ValueError(f"width {width} is no multiple of head_width {self.head_width}")
        if self.batch % max(self.gpus, 1):
            raise ValueError(f"a batch of {self.batch} does not divide among {self.gpus} GPUs")
        return self


class Scale(Section):
    """Both models' sweeps at one scale."""

    resnet: ResNetSweep
    lm: LanguageSweep


class Tolerances(Section):
    """What counts as a level rate, and as a gain in loss."""

    rate_exponent: PositiveFloat
    loss_gain: Annotated[float, Field(ge=0)]


class Experiments(Section):
    """Settings of the deep-learning experiments."""

    paper: Scale
    laptop: Scale
    tolerances: Tolerances
    sources: Sources
    datasets: dict[_DataName, Dataset] = Field(default_factory=dict)

    @validator(mode="after")
    def _check_data(self) -> Self:
        for model, published in PUBLISHED.items():
            if taken := set(published) & set(self.datasets):
                raise ValueError(f"datasets.{taken.pop()} needs a name of its own")
            own = [
                name for name, data in self.datasets.items() if bool(data.text) == (model == "lm")
            ]
            for scale in ("paper", "laptop"):
                name = getattr(getattr(self, scale), model).data
                if name not in (*published, *own):
                    raise ValueError(
                        f"{scale}.{model}.data is {name!r}; choose among "
                        f"{', '.join([*published, *own])}, or add its "
                        f"{'text' if model == 'lm' else 'images'} to experiments.datasets"
                    )
        return self
