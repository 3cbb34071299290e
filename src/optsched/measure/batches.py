"""Draw a user's batches, reuse them if they run out, and join small ones."""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from optsched.errors import InputError

# Half of the batches check the other half, and their scatter is the noise.
FEWEST = 16
_KEPT_BYTES = 2**27


def map_tensors(function: Callable[..., Any], *batches: Any) -> Any:
    """One batch from several of the same layout, by a function of their matching tensors."""
    first = batches[0]
    if isinstance(first, Tensor):
        return function(*batches)
    if isinstance(first, Mapping):
        return {key: map_tensors(function, *(batch[key] for batch in batches)) for key in first}
    if isinstance(first, tuple | list):
        return [map_tensors(function, *parts) for parts in zip(*batches, strict=True)]
    return first


def tensors(batch: Any) -> list[Tensor]:
    """All the tensors in a batch."""
    found: list[Tensor] = []
    map_tensors(found.append, batch)
    return found


def join(batches: list[Any]) -> Any:
    """One batch with the examples of all."""
    if len(batches) == 1:
        return batches[0]
    return map_tensors(lambda *parts: torch.cat(parts) if parts[0].ndim else parts[0], *batches)


class Supply:
    """An endless supply of batches, of which at most `limit` are drawn from `source`.

    Attributes:
        first: The first batches, at least `FEWEST` of them. They are supplied like the rest.
        distinct: How many different batches there have been.
    """

    def __init__(self, source: Iterable[Any], limit: int) -> None:
        if not isinstance(source, Iterable) or isinstance(source, Tensor | Mapping | str):
            raise InputError(
                f"`batches` must yield batches, as a DataLoader does, not {type(source).__name__}."
            )
        self._source, self._limit, self._iterator = source, limit, iter(source)
        self._kept: list[Any] = []
        self._bytes = self.distinct = 0
        self.first = list(self._draw(FEWEST))
        if len(self.first) < FEWEST:
            raise InputError(
                f"`batches` gave {len(self.first)} batches; the noise needs at least {FEWEST}, "
                "and a good forecast several hundred."
            )

    def available(self, count: int) -> int:
        """How many of `count` batches there are. It looks ahead only as far as memory allows."""
        self.first += self._draw(min(count, FEWEST**2) - len(self.first), keeping=True)
        return len(self.first)

    def fresh(self, count: int, size: int) -> Iterator[tuple[Any, int]]:
        """The first `count` batches, or all there are, joined by up to `size`, with how many."""

        def batches() -> Iterator[Any]:
            yield from self.first
            yield from self._draw(count - len(self.first))

        return _joined(batches(), size)

    def endless(self, size: int) -> Iterator[tuple[Any, int]]:
        """As `fresh`, but the batches that follow those, and then old ones again."""

        def batches() -> Iterator[Any]:
            yield from self._draw(self._limit - self.distinct)
            shuffler = random.Random(0)
            while True:
                if len(self._kept) < self.distinct and not isinstance(self._source, Iterator):
                    yield from self._source
                yield from shuffler.sample(self._kept, len(self._kept))

        return _joined(batches(), size)

    def _draw(self, count: int, *, keeping: bool = False) -> Iterator[Any]:
        for _, batch in zip(range(count), self._iterator, strict=False):
            self.distinct += 1
            self._bytes += sum(tensor.nbytes for tensor in tensors(batch))
            if self._bytes <= _KEPT_BYTES or self.distinct <= FEWEST:
                # A loader may fill the same memory again, or hand out views of something large.
                batch = map_tensors(lambda tensor: tensor.detach().clone(), batch)
                self._kept.append(batch)
            yield batch
            if keeping and self._bytes > _KEPT_BYTES:
                return


def _joined(batches: Iterator[Any], size: int) -> Iterator[tuple[Any, int]]:
    waiting: list[Any] = []
    for batch in batches:
        if waiting and not same_shapes([waiting[0], batch]):
            yield join(waiting), len(waiting)
            waiting = []
        waiting.append(batch)
        if len(waiting) == size:
            yield join(waiting), size
            waiting = []
    if waiting:
        yield join(waiting), len(waiting)


def same_shapes(batches: list[Any]) -> bool:
    """Whether the batches could be joined without padding."""
    return len({tuple(tensor.shape for tensor in tensors(batch)) for batch in batches}) == 1
