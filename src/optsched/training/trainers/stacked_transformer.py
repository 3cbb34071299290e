"""The forward pass of OLMo's GPT-2 style model, for many sets of its weights at once.

OLMo's own module under `torch.vmap` gives the same numbers, but a step takes a third longer.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import gelu, layer_norm

from optsched.training.trainers.recipe import LanguageRecipe


def stacked_logits(weights: Mapping[str, Tensor], tokens: Tensor, recipe: LanguageRecipe) -> Tensor:
    """Logits of shape (members, sequences × places, embeddings).

    Args:
        weights: By OLMo's names, each with the members along a first axis.
        tokens: Of shape (sequences, places), the same for every member.
        recipe: The model's shape.
    """

    def of(name: str, kind: str = "weight") -> Tensor:
        return weights[f"transformer.{name}.{kind}"]

    def linear(x: Tensor, name: str) -> Tensor:
        return torch.baddbmm(of(name, "bias")[:, None], x, of(name).mT)

    def norm(x: Tensor, name: str) -> Tensor:
        plain = layer_norm(x, [recipe.width])
        return torch.addcmul(of(name, "bias")[:, None], plain, of(name)[:, None])

    places = tokens.shape[1]
    later = torch.full((places, places), -math.inf, device=tokens.device).triu(1)
    embedded = of("wte").index_select(1, tokens.flatten()).unflatten(1, tokens.shape)
    x = (embedded + of("wpe")[:, None, :places]).flatten(1, 2)
    for block in (f"blocks.{index}" for index in range(recipe.depth)):
        projected = linear(norm(x, f"{block}.attn_norm"), f"{block}.att_proj")
        x = x + linear(_attend(projected, later, recipe).view(x.shape), f"{block}.attn_out")
        hidden = gelu(linear(norm(x, f"{block}.ff_norm"), f"{block}.ff_proj"))
        x = x + linear(hidden, f"{block}.ff_out")
    x = norm(x, "ln_f")
    return x @ of("wte").mT if recipe.weight_tying else linear(x, "ff_out")


def _attend(projected: Tensor, mask: Tensor, recipe: LanguageRecipe) -> Tensor:
    """Written out, as torch's fused kernel is twice as slow on short sequences."""
    places, size, heads = len(mask), recipe.head_width, recipe.width // recipe.head_width
    by_head = projected.view(-1, places, 3, heads, size).permute(2, 0, 3, 1, 4)
    queries, keys, values = by_head.flatten(1, 2)
    shares = torch.baddbmm(mask, queries, keys.mT, alpha=size**-0.5).softmax(-1)
    return (shares @ values).view(-1, heads, places, size).transpose(1, 2).contiguous()
