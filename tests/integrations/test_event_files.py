"""Event files from the real writer."""

import pytest
import torch
from torch.utils.tensorboard import SummaryWriter

from optsched.errors import InputError
from optsched.forecast import read_log
from optsched.logs import inspect_logs

STEPS = range(0, 1001, 100)


def write(folder, steps=STEPS, offset=0.0, suffix="", **style):
    with SummaryWriter(str(folder), filename_suffix=suffix) as writer:
        writer.add_text("notes", "a run")
        writer.add_histogram("weights", torch.arange(9.0))
        for step in steps:
            writer.add_scalar("Loss/val", 3 - step / 1000 + offset, step, **style)
            writer.add_scalar("train/lr", 0.5, step, **style)
    return max(folder.iterdir())


@pytest.mark.parametrize(
    "style", [{}, {"new_style": True}, {"new_style": True, "double_precision": True}]
)
def test_scalars_in_every_encoding(tmp_path, style):
    log = read_log(write(tmp_path, **style))
    assert log.steps.tolist() == list(STEPS)
    assert log.losses == pytest.approx([3 - step / 1000 for step in STEPS])
    assert log.schedule.lr.tolist() == [0.5] * 1000


def test_a_folder_joins_the_files_of_a_resumed_run(tmp_path):
    write(tmp_path, STEPS[:8], offset=1.0).rename(tmp_path / "events.out.tfevents.1000000000.a")
    write(tmp_path, STEPS[5:])
    with pytest.warns(UserWarning, match="repeats steps"):
        log = read_log(tmp_path)
    assert log.losses == pytest.approx([3 - step / 1000 + (step < 500) for step in STEPS])


def test_a_folder_of_several_runs_is_refused(tmp_path):
    write(tmp_path / "a")
    write(tmp_path / "b")
    with pytest.raises(InputError, match="several runs"):
        read_log(tmp_path)


def test_the_folders_of_add_scalars_are_one_run(tmp_path):
    with SummaryWriter(str(tmp_path)) as writer:
        for step in STEPS:
            writer.add_scalars("loss", {"train": 2 - step / 1000, "val": 3 - step / 1000}, step)
    (run,) = inspect_logs([tmp_path])
    assert run.held_out.values - run.training.values == pytest.approx([1] * len(STEPS))


def test_a_large_picture_between_scalars_is_skipped(tmp_path):
    with SummaryWriter(str(tmp_path)) as writer:
        for step in (1, 2):
            writer.add_scalar("loss", 1 / step, step)
            writer.add_text("sample", "x" * 5 * 2**20, step)
    (run,) = inspect_logs([tmp_path])
    assert run.training.values.tolist() == [1, 0.5] and not run.warnings


def test_a_cut_file_is_read_and_a_damaged_one_refused(tmp_path):
    path = write(tmp_path)
    content = path.read_bytes()
    path.write_bytes(content[:-5])
    with pytest.warns(UserWarning, match="cut short"):
        assert len(read_log(path).losses) == len(STEPS)
    path.write_bytes(content[:-6] + bytes([content[-6] ^ 1]) + content[-5:])
    with pytest.raises(InputError, match="damaged at byte"):
        read_log(path)


def test_keras_counts_epochs_beside_its_batches(tmp_path):
    with SummaryWriter(tmp_path / "train") as train, SummaryWriter(tmp_path / "validation") as held:
        for epoch in range(4):
            train.add_scalar("batch_loss", 9, 100 * epoch + 50)
            train.add_scalar("epoch_loss", 4 - epoch, epoch)
            held.add_scalar("evaluation_loss_vs_iterations", 5 - epoch, 100 * epoch + 100)
            held.add_scalar("epoch_loss", 5 - epoch, epoch)
    (run,) = inspect_logs([tmp_path])
    assert run.training.steps.tolist() == run.held_out.steps.tolist() == [100, 200, 300, 400]
    assert "'train/batch_loss'" in " ".join(run.warnings)


def test_a_run_that_is_called_train_is_no_part_of_its_parent(tmp_path):
    write(tmp_path / "train")
    (tmp_path / "train" / "results.csv").write_text("epoch,val/loss\n1,3\n2,2\n")
    (run,) = inspect_logs([tmp_path])
    assert run.held_out.values.tolist() == [3, 2]
