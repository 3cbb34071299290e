"""Choose the device of this process, and join the run's other processes."""

import os
import platform

import torch
import torch.distributed as dist

from optsched.errors import InputError
from optsched.training.trainers.recipe import Machine


def choose_device(machine: Machine) -> torch.device:
    """This process's GPU, or the CPU if the machine has no GPUs or is told not to use them."""
    if machine.gpus == 0 or machine.use_cpu:
        # The order of sums follows the number of threads; one gives the same bits under any
        # scheduler. The cores go to other runs instead.
        torch.set_num_threads(1)
        return torch.device("cpu")
    found = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if found < machine.gpus:
        raise InputError(
            f"This job was promised {machine.gpus} GPU(s), but torch sees {found} on "
            f"{platform.node()} (CUDA_VISIBLE_DEVICES={os.environ.get('CUDA_VISIBLE_DEVICES')}); "
            "`snakemake preflight` says why, and use_cpu: true trains on the CPU."
        )
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    torch.cuda.set_device(device)
    # cuDNN would round the inputs of fp32 convolutions to TF32's ten bits.
    torch.backends.cudnn.allow_tf32 = False
    torch.backends.cuda.matmul.allow_tf32 = False
    # Timing picks the fastest kernels, so two runs on a GPU may differ in their last bits.
    torch.backends.cudnn.benchmark = True
    return device


def device_name(device: torch.device) -> str:
    """The name that results record."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"cpu ({platform.machine()})"


def join_processes(device: torch.device) -> None:
    """OLMo's trainer needs a process group even when it is alone."""
    if dist.is_initialized():
        return
    # A run never leaves its node.
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if platform.system() == "Darwin" else "lo")
    backend = "nccl" if device.type == "cuda" else "gloo"
    if "RANK" in os.environ:
        dist.init_process_group(backend)
    else:
        dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)
