"""The preflight's checks. Each returns what it found, or raises an error with the remedy."""

import fcntl
import os
import shutil
import socket
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import torch
import torch.distributed as dist

from optsched.errors import InputError
from optsched.training.jobs.memory import Load
from optsched.training.trainers.recipe import LanguageRecipe

# The oldest NVIDIA driver that runs each major version of CUDA.
_OLDEST_DRIVER = {11: 450, 12: 525, 13: 580}
_FIRST_WITH_BF16 = (8, 0)
_OTHER_GPUS = "choose other GPUs with cluster.gpu_model, gpu_constraint or gpu_partition"


def check_folder(folder: Path) -> str:
    """This node can write, rename and lock files in a folder.

    Args:
        folder: A folder of the project. It is created if need be.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".preflight-") as scratch:
            with Path(scratch, "written").open("wb") as stream:
                stream.write(bytes(2**20))
                stream.flush()
                os.fsync(stream.fileno())
            probe = Path(scratch, "written").replace(Path(scratch, "renamed"))
            _is_locked(probe)
    except OSError as error:
        raise InputError(
            f"{socket.gethostname()} cannot write to {folder.absolute()} ({error.strerror}); "
            "work on a file system that the compute nodes share, and check your quota there."
        ) from error
    free = shutil.disk_usage(folder).free / 1e9
    return f"{folder}/ takes files and locks, and has {free:,.0f} GB free"


def check_shared_locks(probe: Path) -> str:
    """A lock that Snakemake holds on the login node is seen as taken on this one.

    Args:
        probe: The file that Snakemake has locked, and that holds its node's name.
    """
    holder, here = probe.read_text(encoding="utf-8") if probe.exists() else "", socket.gethostname()
    if holder and _is_locked(probe):
        return f"a lock that Snakemake holds on {holder} is seen on {here}"
    if holder in ("", here):
        return "not compared across nodes, as Snakemake holds no lock on another one"
    raise InputError(
        f"A lock that Snakemake holds on {holder} is not seen on {here}, so two jobs could write "
        "one run. Work on a file system whose locks reach all nodes (not Lustre with localflock); "
        "or set cluster.require_shared_locks to false, and cancel old jobs before each restart."
    )


def _is_locked(path: Path) -> bool:
    with path.open("a") as handle:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except OSError as error:
            raise InputError(
                f"Files in {path.parent} cannot be locked ({error.strerror}); work on a file "
                "system that has flock, such as NFS, or Lustre mounted with flock."
            ) from error
    return False


def check_driver() -> str:
    """The node's driver can run the CUDA that torch was built for."""
    build = torch.version.cuda
    if build is None and not torch.version.hip:
        raise InputError(
            f"torch {torch.__version__} was built without CUDA; set torch_build to null or to a "
            "CUDA build such as cu126, or install one into training_python."
        )
    driver = _driver_version()
    if torch.cuda.is_available():
        return f"{driver or 'of unknown version'}, which runs torch {torch.__version__}"
    if driver is None:
        raise InputError(
            f"This job was promised GPUs, but {socket.gethostname()} has no NVIDIA driver that "
            "answers; set cluster.gpu_partition to a partition with GPUs, load the site's driver "
            "in cluster.setup, or set use_cpu: true."
        )
    found = int(driver.split(".")[0])
    needed = _OLDEST_DRIVER.get(int(str(build).split(".")[0]), 0)
    if found < needed:
        remedy = "set `torch_build: cu126` in config.yaml"
        if found < _OLDEST_DRIVER[12]:
            remedy = f"no build of this torch runs on it, so {_OTHER_GPUS}"
        raise InputError(
            f"torch {torch.__version__} is built for CUDA {build} and needs driver {needed} or "
            f"later, but {socket.gethostname()} has {driver}; {remedy}."
        )
    return f"{driver}, which is new enough for torch {torch.__version__}"


def _driver_version() -> str | None:
    ask = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    try:
        words = subprocess.run(ask, capture_output=True, text=True, timeout=60).stdout.split()
    except (OSError, subprocess.TimeoutExpired):
        return None
    return words[0] if words and words[0].split(".")[0].isdigit() else None


def check_gpus(wanted: int, key: str) -> str:
    """torch sees as many GPUs as the job asked for.

    Args:
        wanted: The number of GPUs.
        key: The block of config.yaml that asks for them.
    """
    found = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if found < wanted:
        raise InputError(
            f"This job was promised {wanted} GPU(s), but torch sees {found} on "
            f"{socket.gethostname()} (CUDA_VISIBLE_DEVICES={os.environ.get('CUDA_VISIBLE_DEVICES')}"
            f"); try cluster.gpu_option: gres, lower {key}.gpus, or {_OTHER_GPUS}."
        )
    return ", ".join(torch.cuda.get_device_name(gpu) for gpu in range(wanted))


def capacity(gpus: int) -> float:
    """The memory of the smallest of the job's GPUs, in GB.

    Args:
        gpus: How many GPUs are used.
    """
    return min(torch.cuda.get_device_properties(gpu).total_memory for gpu in range(gpus)) / 1e9


def check_bf16(load: Load, key: str) -> str:
    """The GPUs compute in bf16 themselves. Older ones emulate it, far more slowly.

    Args:
        load: The transformer's largest job.
        key: The block of config.yaml that asks for bf16.
    """
    assert isinstance(load.recipe, LanguageRecipe)
    for gpu in range(load.machine.gpus):
        if torch.cuda.get_device_capability(gpu) < _FIRST_WITH_BF16:
            in_fp32 = replace(load, recipe=replace(load.recipe, precision="fp32"))
            room, also = capacity(load.machine.gpus), ""
            if not in_fp32.fits(room):
                also = (
                    f" (that takes about {in_fp32.gigabytes:.1f} GB, and this GPU has {room:.0f}, "
                    f"so also {in_fp32.advice(room, key)})"
                )
            raise InputError(
                f"{torch.cuda.get_device_name(gpu)} has no bf16; set {key}.precision to fp32"
                f"{also}, or {_OTHER_GPUS}."
            )
    return "supported"


def check_kernels(device: torch.device) -> None:
    """torch's build has code for this GPU.

    Args:
        device: This process's device.
    """
    try:
        torch.ones(8, 8, device=device).square().sum().item()
    except RuntimeError as error:
        raise InputError(
            f"torch {torch.__version__} cannot compute on {device} ({_first_line(error)}). Builds "
            f"for CUDA 13 leave out V100s and older GPUs: try `torch_build: cu126`, or "
            f"{_OTHER_GPUS}."
        ) from error


def check_collective(device: torch.device) -> None:
    """A sum over all of the job's processes gives the right answer.

    Args:
        device: This process's device.
    """
    processes = dist.get_world_size()
    # Large enough to take the path that gradients take.
    values = torch.full((2**20,), dist.get_rank() + 1.0, device=device)
    dist.all_reduce(values)
    if not (values == processes * (processes + 1) / 2).all():
        raise RuntimeError("the sum is wrong")


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
