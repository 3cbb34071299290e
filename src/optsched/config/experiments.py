"""The `experiments` section of config.yaml."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeInt, PositiveFloat, PositiveInt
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
        return self


class ResNetSweep(Sweep):
    """The ResNet's sweep. config.yaml explains each key."""

    data: Literal["cifar5m", "fashion_mnist"]
    image_size: Annotated[int, Field(gt=0, multiple_of=4)]
    decay_power: PositiveFloat
    anneal_exponents: Annotated[list[_Fraction], Field(min_length=1), _Distinct]
    gpus: Annotated[int, Field(ge=0, le=1)]
    stem_stride: PositiveInt = 1
    stream_shift: NonNegativeInt | None = None

    @validator(mode="after")
    def _check_images(self) -> Self:
        if self.image_size % (4 * self.stem_stride):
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

    @validator(mode="after")
    def _check_divisions(self) -> Self:
        for width in (self.width, *self.widths):
            if width % self.head_width:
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
