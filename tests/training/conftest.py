import json
import os
import sys
from dataclasses import asdict
from types import SimpleNamespace

import pytest
from miniature import write_c4, write_cifar

from optsched.schedules import write_schedule
from optsched.training.data.images import prepare_images
from optsched.training.data.tokens import prepare_tokens
from optsched.training.jobs import tasks
from optsched.training.runs.loop import Member, train, train_together
from optsched.training.trainers.build import build_stack
from optsched.training.trainers.recipe import LanguageRecipe, Machine, ResNetRecipe

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["WANDB_MODE"] = "disabled"
MACHINE = Machine(microbatch=4, checkpoint_every=10)
STACKED = Machine(microbatch=4, checkpoint_every=10, stack=4)


@pytest.fixture(scope="session")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw [data]")
    write_cifar(folder)
    write_c4(folder)
    return folder


def trainer(recipe, data, rate):
    def run(schedule, folder, recipe=recipe, machine=MACHINE, **options):
        return train(recipe, schedule, data, folder, machine, **options)

    def learner(schedule, recipe=recipe, machine=MACHINE):
        return build_stack(recipe, [schedule], data, machine)

    def together(schedules, folder, recipe=recipe, machine=STACKED, keep=()):
        """Train a stack, into the folders 0, 1, … of `folder`."""
        members = [Member(s, folder / str(i), keep=keep) for i, s in enumerate(schedules)]
        return train_together(recipe, members, data, machine)

    def command(schedule, folder, machine=MACHINE):
        """The same run, as a workflow job starts it."""
        write_schedule(schedule, f"{folder}.csv")
        task = {"schedule": f"{folder}.csv", "folder": str(folder), "data": str(data)}
        task |= {"machine": asdict(machine), "recipe": recipe.describe()}
        launcher = os.path.join(os.path.dirname(tasks.__file__), "launch.py")
        return [sys.executable, launcher, "train_file", json.dumps(task)]

    return SimpleNamespace(
        recipe=recipe,
        data=data,
        rate=rate,
        train=run,
        learner=learner,
        together=together,
        command=command,
    )


@pytest.fixture(scope="session")
def resnet(raw, tmp_path_factory):
    data = tmp_path_factory.mktemp("images")
    parts = [str(raw / f"part{n}.npz") for n in (0, 1, 5)]
    prepare_images(str(data), "cifar5m", parts[:2], parts[2:], 8, held_out=50, examples=800)
    return trainer(ResNetRecipe("made", 4, 2, 6, 0, 100, 10), data, rate=0.1)


@pytest.fixture(scope="session")
def lm(raw, tmp_path_factory):
    data = tmp_path_factory.mktemp("tokens")
    prepare_tokens(str(data), "C4", str(raw / "tokenizer.json"), str(raw), 2, 8 * 31, 8000)
    adam = (0.9, 0.999, 1e-8, 0.1, None)
    return trainer(
        LanguageRecipe("made", 16, 1, 6, 0, 100, 10, 8, 8, 64, *adam, "bf16"), data, 0.01
    )


@pytest.fixture(params=["resnet", "lm"])
def model(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def watch_steps():
    """Record the values that a setting has, over an optimizer's groups, at each of its steps."""

    def watch(optimizer, key):
        applied, step = [], optimizer.step

        def watched_step():
            applied.append({group[key] for group in optimizer.param_groups})
            step()

        optimizer.step = watched_step
        return applied

    return watch
