"""The adapters on two gloo processes. One launch, in tests/support/two_ranks.py, serves all."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

RATES = [0.125, 0.5, 0.4, 0.3, 0.2, 0.1]
BATCHES = [4, 4, 5, 7, 8, 13]
SHARDED = ["fsdp, sgd", "fsdp, adam"]
LIGHTNING = ["lightning", "lightning, accumulating", "lightning, own sampler"]
ACCELERATE = ["accelerate", "accelerate, accumulating", "accelerate, own loader"]
RAMPED = ["ddp", "ddp, random", "ddp, distributed sampler", "zero"]
RAMPED += [*SHARDED, *ACCELERATE, *LIGHTNING]


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    """For a case, what each of the two processes saw."""
    folder = tmp_path_factory.mktemp("ranks")
    script = Path(__file__).parents[1] / "support" / "two_ranks.py"
    # Other tests leave these behind, and a cluster's would send Lightning looking for nodes.
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("ACCELERATE_", "SLURM_"))}
    done = subprocess.run(
        [sys.executable, script, folder], env=clean, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    ranks = [json.loads((folder / f"{rank}.json").read_text()) for rank in (0, 1)]

    def of(case):
        for rank in ranks:
            assert "error" not in rank[case], rank[case]["error"]
        return [rank[case] for rank in ranks]

    return of


def moves(rank):
    moved = np.diff(rank["path"])
    return moved[moved != 0]


def updates(ranks, case):
    """The examples of each update, from both processes and all their micro-batches."""
    parts = 2 if "accumulating" in case else 1
    return [
        [index for rank in ranks for batch in rank["batches"][at : at + parts] for index in batch]
        for at in range(0, len(ranks[0]["batches"]), parts)
    ]


@pytest.mark.parametrize("case", [*RAMPED, "transformers"])
def test_every_process_applies_the_plans_rates_without_a_warning(seen, case):
    for rank in seen(case):
        assert moves(rank) == pytest.approx(RATES, rel=1e-5)
        assert rank["warnings"] == []


@pytest.mark.parametrize("case", RAMPED)
def test_a_ramp_is_the_global_batch_and_no_example_comes_twice(seen, case):
    ranks = seen(case)
    batches = updates(ranks, case)
    assert list(map(len, batches)) == BATCHES
    assert sorted(index for batch in batches for index in batch) == list(range(41))
    for ours, theirs in zip(*(rank["batches"] for rank in ranks), strict=True):
        assert abs(len(ours) - len(theirs)) <= 1


@pytest.mark.parametrize("case", [*SHARDED, *LIGHTNING])
def test_a_resume_goes_on_with_the_same_rates_and_examples(seen, case):
    resumed = [rank["resumed"] for rank in seen(case)]
    assert updates(resumed, case) == updates(seen(case), case)[3:]
    for rank in resumed:
        assert moves(rank) == pytest.approx(RATES[3:], rel=1e-5)


@pytest.mark.parametrize("case", ACCELERATE)
def test_accelerates_loader_knows_its_length(seen, case):
    for rank in seen(case):
        assert rank["length"] == len(rank["batches"])


def test_accelerate_is_stopped_before_it_joins_rows_into_one_update(seen):
    for rank in seen("accelerate, misconfigured"):
        accumulating, dispatching = rank["refusals"]
        assert "accumulation=2" in accumulating and "dispatch_batches=False" in dispatching


def test_lightning_still_shares_out_its_other_loaders(seen):
    assert [rank["held_out"] for rank in seen("lightning")] == [[0, 2], [1, 3]]


def test_an_order_that_differs_between_processes_is_called_out(seen):
    (warning,) = [text for rank in seen("ddp, seeded by rank") for text in rank["warnings"]]
    assert "the same seed in every process" in warning
