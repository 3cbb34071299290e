"""What the preflight says of GPUs, and what runs in which precision, with torch's answers faked.

No GPU is involved: these show the decisions and messages, not that a real driver answers so.
"""

import errno
import fcntl

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from optsched.cluster.preflight import checks
from optsched.errors import InputError
from optsched.training.trainers import language
from optsched.training.trainers.device import choose_device
from optsched.training.trainers.recipe import Machine


@pytest.fixture
def node(monkeypatch):
    def install(driver="580.65.06", cuda="13.0", gpus=0, capability=(8, 0)):
        monkeypatch.setattr(checks, "_driver_version", lambda: driver)
        monkeypatch.setattr(torch.version, "cuda", cuda)
        for name, answer in {
            "is_available": gpus > 0,
            "is_bf16_supported": True,
            "device_count": gpus,
            "get_device_capability": capability,
            "get_device_name": "Tesla",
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


def test_gpus_that_only_emulate_bf16(node):
    node(gpus=1)
    assert checks.check_bf16(1, "lm") == "supported"
    node(gpus=1, capability=(7, 0))
    with pytest.raises(InputError, match=r"Tesla has no bf16; set lm\.precision to fp32"):
        checks.check_bf16(1, "lm")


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


def test_the_loss_is_in_fp32_under_cudas_autocast(node):
    class Watch(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **(options or {}))
            if "log_softmax" in str(function):
                precisions.append(result.dtype)
            return result

    precisions = []
    with FakeTensorMode():
        logits = torch.empty(4, 64, dtype=torch.bfloat16, device="cuda")
        labels = torch.empty(4, dtype=torch.long, device="cuda")
        torch.set_autocast_enabled("cuda", True)
        try:
            with Watch():
                language.cross_entropy_loss(logits, labels)
                language._loss_in_fp32(logits, labels)
        finally:
            torch.set_autocast_enabled("cuda", False)
    assert precisions == [torch.bfloat16, torch.float32]
