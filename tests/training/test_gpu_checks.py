"""What the preflight says of GPUs, with torch's answers faked.

No GPU is involved: these show the decisions and messages, not that a real driver answers so.
"""

import errno
import fcntl
import json
from types import SimpleNamespace

import pytest
import torch
from miniature import merged, shipped_config

from optsched.cluster.preflight import checks, job, request, trial
from optsched.config.load import load_config
from optsched.errors import InputError
from optsched.training.jobs import budget
from optsched.training.runs.sweep import Experiment
from optsched.training.trainers.device import choose_device
from optsched.training.trainers.recipe import Machine


@pytest.fixture
def node(monkeypatch):
    def install(driver="580.65.06", cuda="13.0", gpus=0, capability=(8, 0), gigabytes=40):
        monkeypatch.setattr(checks, "_driver_version", lambda: driver)
        monkeypatch.setattr(torch.version, "cuda", cuda)
        for name, answer in {
            "is_available": gpus > 0,
            "is_bf16_supported": True,
            "device_count": gpus,
            "get_device_capability": capability,
            "get_device_name": "Tesla",
            "get_device_properties": SimpleNamespace(total_memory=gigabytes * 1e9),
            "set_device": None,
        }.items():
            monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)

    return install


@pytest.mark.parametrize(
    ("driver", "cuda", "message"),
    [
        ("575.57.08", "13.0", "needs driver 580 or later.* set `torch_build: cu126`"),
        ("470.82.01", "12.6", "needs driver 525 or later.* no build of this torch runs on it"),
        ("580.65.06", None, "built without CUDA; set torch_build"),
    ],
)
def test_a_build_that_the_driver_cannot_run(node, driver, cuda, message):
    node(driver, cuda)
    with pytest.raises(InputError, match=message):
        checks.check_driver()


def test_too_few_gpus(node):
    node("535.104.05", "12.6", gpus=2)
    assert "535.104.05" in checks.check_driver() and checks.check_gpus(2, "lm") == "Tesla, Tesla"
    with pytest.raises(InputError, match=r"promised 3 GPU\(s\), but torch sees 2.* lower lm.gpus"):
        checks.check_gpus(3, "lm")


def transformer():
    return Experiment(load_config(shipped_config()), "paper", "lm")


def test_gpus_that_only_emulate_bf16(node):
    load = budget.gpu_load(transformer())
    node(gpus=3)
    assert checks.check_bf16(load, "lm") == "supported"
    node(gpus=3, capability=(7, 0), gigabytes=80)
    with pytest.raises(InputError, match=r"Tesla has no bf16; set lm\.precision to fp32, or"):
        checks.check_bf16(load, "lm")
    node(gpus=3, capability=(7, 0), gigabytes=32)
    with pytest.raises(InputError, match=r"fp32 .* so also set lm\.microbatch to 10,"):
        checks.check_bf16(load, "lm")


def test_plan_and_the_preflight_give_one_estimate_and_one_remedy(node, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    node(gpus=3)
    assert not budget.memory_warning(transformer())
    changes = {"experiments": {"paper": {"lm": {"precision": "fp32"}}}}
    experiment = Experiment(load_config(merged(shipped_config(), changes)), "paper", "lm")
    (model,) = json.loads(request.command("python", [experiment], [])[-1])["models"]
    (planned,) = budget.plan([experiment])["gpu_memory_gb"]
    assert planned == trial.load_of(model).gigabytes > 40
    said = job._explain(model, tmp_path, "OutOfMemoryError: CUDA out of memory.", "")
    remedy = said.rpartition("; ")[2]
    assert remedy.startswith("set experiments.paper.lm.microbatch to 13")
    assert budget.memory_warning(experiment).endswith(remedy)


def measure(model):
    machine = {"microbatch": 4, "stack": 3}
    task = {"machine": machine, "members": 3, "key": "here", "held_out": 8}
    task |= {"channels": 3, "classes": 10, "image_size": 8}
    return trial.measure(model.recipe, task, model.data, torch.device("cpu"))


def test_a_stack_keeps_a_members_nan_to_itself(model, monkeypatch):
    monkeypatch.setattr(trial, "_MOST_STEPS", 3)
    assert measure(model)["steps_per_second"] > 0


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_a_kernel_that_carries_a_nan_to_other_members_is_caught(resnet, monkeypatch, direction):
    def leaky(*arguments, **options):
        result = torch.conv2d(*arguments, **options)
        if direction == "forward":
            return result + 0 * result.detach().sum()
        if result.requires_grad:
            result.register_hook(lambda gradient: gradient + 0 * gradient.sum())
        return result

    monkeypatch.setattr(trial, "_MOST_STEPS", 3)
    monkeypatch.setattr("optsched.training.trainers.resnet.conv2d", leaky)
    with pytest.raises(InputError, match=r"NaN reached the others.* set here\.stack to 1"):
        measure(resnet)


def test_a_device_that_cannot_compute():
    with pytest.raises(InputError, match=r"cannot compute on meta.*torch_build"):
        checks.check_kernels(torch.device("meta"))


def test_a_file_system_without_locks(monkeypatch, tmp_path):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.raises(InputError, match=r"cannot be locked \(Function not implemented\)"):
        checks.check_folder(tmp_path)


def test_fp32_on_a_gpu_is_not_tf32(node, monkeypatch):
    node(gpus=1)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
    torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = True
    choose_device(Machine(gpus=1))
    assert not torch.backends.cudnn.allow_tf32 and not torch.backends.cuda.matmul.allow_tf32
