"""A schedule's batch ramp as a batch sampler, on one process or several."""

import copy
import sys
import warnings
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, count, islice
from traceback import walk_stack
from typing import Any

import torch
import torch.distributed as dist
from torch.utils.data import DistributedSampler, Sampler

from optsched.errors import InputError, check_count
from optsched.schedules.columns import COLUMNS
from optsched.schedules.plan import PlanLike, read_plan

# Every process makes its samplers in the same order, so a number names one across them.
_serial_numbers = count()
_INDICES_COMPARED = 64
# The calls between a loader's `__iter__` and its batch sampler's are fewer than this.
_FRAMES = 12


class ScheduleBatchSampler(Sampler[list[int]]):
    """Cut `sampler`'s indices into the batches of `schedule`, for a DataLoader's `batch_sampler`.

    One pass over it is the whole run. A row's batch is that of all processes together: each
    draws the same batch, and takes its own share. That needs no setting under DDP, FSDP,
    Accelerate or Lightning.

    Args:
        sampler: The indices of the whole data set, in order. It starts again when it runs out.
            On several processes, a `DistributedSampler` also says which share is whose.
        schedule: A schedule with a `batch` column, the path of its file, or a plan.
        start_step: The updates already made, on a resume. Seed `sampler` as it first was.
        sequence_length: The tokens in an example, if the schedule's batch counts tokens.
        accumulation: The micro-batches to cut each share into, for gradient accumulation.

    Examples:
        >>> from optsched import Schedule
        >>> list(ScheduleBatchSampler(range(5), Schedule([0.1] * 3, batch=[1, 2, 3])))
        [[0], [1, 2], [3, 4, 0]]
    """

    def __init__(
        self,
        sampler: Iterable[int],
        schedule: PlanLike,
        *,
        start_step: int = 0,
        sequence_length: int = 1,
        accumulation: int = 1,
    ) -> None:
        self.sampler = sampler
        self.schedule = read_plan(schedule, follows=COLUMNS).schedule
        if self.schedule.batch is None:
            raise InputError("The schedule has no batch column; use the DataLoader's batch_size.")
        self._sizes = self.schedule.batch
        self.start_step = check_count(
            "start_step", start_step, at_least=0, at_most=self.schedule.steps
        )
        self.sequence_length = check_count("sequence_length", sequence_length)
        self.accumulation = check_count("accumulation", accumulation)
        self._serial_number = next(_serial_numbers)
        self._is_compared = False
        # What a host that manages the loader has said: this process's rank among how many, and
        # the step that it resumes at. Such a host counts the skipped batches in the length.
        self._place: tuple[int, int] | None = None
        self._resumed_at: int | None = None

    def __len__(self) -> int:
        steps = self.schedule.steps - (self.start_step if self._resumed_at is None else 0)
        return steps * self.accumulation * (self._dealt_to(sys._getframe(1)) or 1)

    def __iter__(self) -> Iterator[list[int]]:
        self._check_accelerates_loader(caller := sys._getframe(1))
        if processes := self._dealt_to(caller):
            return self._shares(range(processes), processes)
        rank, processes = self._own_place()
        return self._shares([rank], processes)

    def _dealt_to(self, caller: Any) -> int | None:
        """The number of processes, if the caller deals our batches out to them in turn.

        Accelerate's `prepare` wraps a batch sampler in one that does, and does not tell it.
        """
        wrapper = caller.f_locals.get("self")
        is_ours = getattr(wrapper, "batch_sampler", None) is self
        return getattr(wrapper, "num_processes", None) if is_ours else None

    def _check_accelerates_loader(self, caller: Any) -> None:
        """Refuse the settings under which it would make one update from several rows."""
        owners = (frame.f_locals.get("self") for frame, _ in islice(walk_stack(caller), _FRAMES))
        names = ("DataLoaderShard", "DataLoaderDispatcher")
        loader: Any = next((each for each in owners if type(each).__name__ in names), None)
        if loader is None:
            return
        if type(loader).__name__ == "DataLoaderDispatcher" and _is_distributed():
            raise InputError("A batch ramp shares itself out; set dispatch_batches=False.")
        if (steps := loader.gradient_state.num_steps) not in (1, self.accumulation):
            raise InputError(
                f"Accelerate accumulates {steps} batches an update; give the "
                f"ScheduleBatchSampler accumulation={steps}."
            )

    def _own_place(self) -> tuple[int, int]:
        if isinstance(self.sampler, DistributedSampler):
            return self.sampler.rank, self.sampler.num_replicas
        if self._place is None and _is_distributed():
            return dist.get_rank(), dist.get_world_size()
        return self._place or (0, 1)

    def _shares(self, ranks: Iterable[int], processes: int) -> Iterator[list[int]]:
        parts = processes * self.accumulation
        first = self.start_step if self._resumed_at is None else self._resumed_at
        self._check_size(parts, first)
        indices = self._indices(processes)
        if processes > 1:
            opening = list(islice(indices, min(_INDICES_COMPARED, self._total())))
            self._compare_across_processes(opening)
            indices = chain(opening, indices)
        for step, size in enumerate(self._examples()):
            batch = list(islice(indices, size))
            if step >= first:
                for offset in range(0, parts, processes):
                    yield from (batch[offset + rank :: parts] for rank in ranks)

    def _examples(self) -> Iterator[int]:
        """Each update's examples. Tokens short of a whole one are carried on to the next."""
        spare = self.sequence_length // 2
        for size, length in zip(self._sizes.tolist(), self.schedule.lengths.tolist(), strict=True):
            for _ in range(length):
                examples, spare = divmod(spare + size, self.sequence_length)
                yield examples

    def _total(self) -> int:
        return (self.schedule.samples or 0) // self.sequence_length

    def _check_size(self, parts: int, first: int) -> None:
        if first >= self.schedule.steps:
            return
        least = int(self._sizes[self.schedule.row_at(first) :].min()) // self.sequence_length
        if least < parts:
            raise InputError(
                f"The schedule's smallest batch has {least:,} examples, and must be shared among "
                f"{parts:,} (processes × accumulation); plan a larger one, or use fewer."
            )

    def _indices(self, processes: int) -> Iterator[int]:
        sampler = self.sampler if processes == 1 else _same_everywhere(self.sampler)
        for epoch in count():
            if hasattr(sampler, "set_epoch"):
                sampler.set_epoch(epoch)
            indices = iter(sampler)
            first = next(indices, None)
            if first is None:
                raise InputError("The sampler ran out of indices before the schedule's end.")
            yield first
            yield from indices

    def _compare_across_processes(self, opening: list[int]) -> None:
        """Through the store, since a collective would hang if one process alone took a look."""
        world: Any = dist.group.WORLD if _is_distributed() else None
        if self._is_compared or not hasattr(world, "get_group_store"):
            return
        self._is_compared = True
        key = f"optsched/order/{self._serial_number}/{self.schedule.samples}"
        ours = str(zlib.crc32(repr(opening).encode()))
        if world.get_group_store().compare_set(key, "", ours).decode() != ours:
            warnings.warn(
                "The sampler gives each process another order, so their shares of a batch may "
                "overlap; give it the whole data set, and the same seed in every process.",
                stacklevel=1,
            )


def _is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def _same_everywhere(sampler: Any) -> Any:
    """`sampler` over the whole data set, in an order that does not depend on the process."""
    if isinstance(sampler, DistributedSampler):
        # Its own shares are padded with repeats, and would drift apart where a batch is odd.
        whole: Any = copy.copy(sampler)
        whole.rank, whole.num_replicas = 0, 1
        whole.num_samples = whole.total_size = len(whole.dataset)
        return whole
    if getattr(sampler, "generator", False) is None:
        # It would draw its seed from the process's own random numbers.
        sampler = copy.copy(sampler)
        sampler.generator = torch.Generator().manual_seed(0)
    return sampler
