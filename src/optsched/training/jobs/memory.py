"""The one estimate of a training job's memory on each GPU, for `plan` and the preflight.

The counts of bytes are held to the real trainers on fake tensors, in `test_fake_gpu.py`. What a
real GPU needs beyond its tensors has never been measured, and is allowed for.
"""

from dataclasses import dataclass, replace

from optsched.training.trainers.recipe import LanguageRecipe, Machine, Recipe, ResNetRecipe

# The smaller A100. The shipped settings must fit on it.
PAPER_GPU_GB = 40
# For the allocator's gaps and cuDNN's workspace, and for CUDA's context and NCCL's buffers.
_SPARE_SHARE, _SPARE_GB = 0.1, 1.5
_IMAGES_EVALUATED, _IMAGES_FETCHED = 50, 2048


@dataclass(frozen=True)
class Load:
    """What one job puts on each of its GPUs.

    Attributes:
        recipe: The model, at its widest.
        machine: The GPUs and the microbatch.
        members: The runs that train as one network.
        held_out: The number of held-out examples.
        image_size: The side of an image, for a ResNet.
    """

    recipe: Recipe
    machine: Machine
    members: int
    held_out: int
    image_size: int | None

    @property
    def tensor_bytes(self) -> int:
        """The peak of the tensors alone."""
        if isinstance(self.recipe, LanguageRecipe):
            return _transformer_bytes(self.recipe, self.machine, self.members)
        return _resnet_bytes(self.recipe, self.members, self.held_out, self.image_size or 0)

    @property
    def gigabytes(self) -> float | None:
        """The memory that a GPU should have, or None for a user's own network."""
        if self.recipe.network:
            return None
        return (1 + _SPARE_SHARE) * self.tensor_bytes / 1e9 + _SPARE_GB

    def fits(self, gigabytes: float) -> bool:
        """Whether a GPU with this much memory should do. What has no estimate is taken to fit."""
        return (self.gigabytes or 0) <= gigabytes

    def advice(self, gigabytes: float, key: str) -> str:
        """How to fit on a GPU, by the settings that change no result.

        Args:
            gigabytes: The GPU's memory.
            key: The block of config.yaml that has the settings.
        """
        splits = isinstance(self.recipe, LanguageRecipe)
        if self.fits(gigabytes):
            return f"lower {key}.{'microbatch' if splits else 'stack'}"
        sizes = range(self.machine.microbatch, 0, -1) if splits else [self.machine.microbatch]
        for members in range(self.members, 0, -1):
            stack = self.machine.stack if members == self.members else members
            for size in sizes:
                machine = replace(self.machine, stack=stack, microbatch=size)
                if (smaller := replace(self, machine=machine, members=members)).fits(gigabytes):
                    changes = " and ".join(
                        f"{key}.{name} to {getattr(machine, name)}"
                        for name in ("stack", "microbatch")
                        if getattr(machine, name) != getattr(self.machine, name)
                    )
                    return f"set {changes}, for about {smaller.gigabytes:.1f} GB"
        return f"take GPUs with more memory, or drop width {self.recipe.width} from {key}"


def _transformer_bytes(recipe: LanguageRecipe, machine: Machine, members: int) -> int:
    bf16, stacked = recipe.precision == "bf16", machine.stack > 1
    tokens = recipe.context * min(machine.microbatch, -(-recipe.batch // machine.processes))
    # OLMo allows only the fused attention for bf16, and a stack none. Unfused, a layer keeps a
    # score for each head and pair of tokens.
    scores = recipe.width // recipe.head_width * recipe.context if stacked or not bf16 else 0
    if not bf16:
        layer = 64 * recipe.width + 4 * scores
    else:
        layer = 58 * recipe.width + 6 * scores if stacked else 36 * recipe.width
    # The backward pass has three arrays of logits in fp32 at once, and later two of scores.
    passing = max(12 * recipe.embeddings, 8 * scores, 16 * recipe.width)
    activations = tokens * (recipe.depth * layer + passing)
    # Weights, gradients and Adam's two moments; a copy of the gradients, which is DDP's or the
    # last microbatch's; and autocast's copy of the weights.
    kept = (22 if bf16 else 20) * recipe.parameters
    updating = (28 if stacked else 24) * recipe.parameters
    template = 4 * recipe.parameters if stacked else 0
    return members * max(kept + activations, updating) + template


def _resnet_bytes(recipe: ResNetRecipe, members: int, held_out: int, side: int) -> int:
    feature_map = 4 * recipe.width * (side // recipe.stem_stride) ** 2
    maps = max(recipe.batch * (3 * recipe.depth + 4), 4 * _IMAGES_EVALUATED)
    images = 5 * 3 * side**2 * max(held_out, _IMAGES_FETCHED)  # As bytes, and then in fp32.
    return members * (maps * feature_map + 12 * recipe.parameters) + images
