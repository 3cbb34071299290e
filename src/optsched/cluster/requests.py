"""What a job asks SLURM for, from the site's settings; and what to change when SLURM refuses."""

import re
from collections.abc import Mapping
from typing import Any

from optsched.config.cluster import Cluster

# Phrases of sbatch's errors. The first that matches gives the advice.
_REFUSALS = {
    r"time limit|WallDuration": "Lower cluster.max_minutes to the site's limit.",
    r"MaxSubmitJob": "The site limits the jobs that you may queue; lower --jobs.",
    r"invalid partition|no partition specified": (
        "Set cluster.gpu_partition and cluster.cpu_partition to names that `sinfo` prints."
    ),
    r"invalid account|account .* invalid": (
        "Set cluster.account to one that may use the partition; `sshare -U` lists yours."
    ),
    r"invalid qos": "Correct cluster.gpu_qos or cluster.cpu_qos.",
    r"reservation": "Correct cluster.gpu_reservation or cluster.cpu_reservation.",
    r"invalid feature": (
        "Set cluster.gpu_constraint and cluster.cpu_constraint to features of `sinfo -o %f`."
    ),
    r"gres|--gpus": (
        "Set cluster.gpu_model to a type that `sinfo -o %G` prints, or to null; and if the site "
        "does not take --gpus, set cluster.gpu_option to gres."
    ),
    r"node configuration|memory specification|more processors|CPU count": (
        "No node of the partition has all that the job asks for. Compare "
        "`sinfo -o '%P %G %c %m %f'` with the partition, gpu_model, constraint and CPUs under "
        "cluster:, and with the experiment's gpus."
    ),
}


def gpu_resources(site: Cluster, gpus: int) -> dict[str, Any]:
    """The resources of one task on one node with `gpus` GPUs. torchrun starts the processes.

    Args:
        site: The site's settings.
        gpus: The number of GPUs, which may be zero.
    """
    if not gpus:
        return {}
    shape = {"nodes": 1, "tasks_per_gpu": 0, "cpus_per_task": gpus * site.cpus_per_gpu}
    if site.gpu_option == "gres":
        # With a `gpu` resource the plugin would also pass --gpus to the job's srun.
        return {"gres": ":".join(filter(None, ("gpu", site.gpu_model, str(gpus)))), **shape}
    return {"gpu": gpus, **shape, **({"gpu_model": site.gpu_model} if site.gpu_model else {})}


def site_resources(site: Cluster, on_gpu: bool) -> dict[str, str]:
    """The resources that say where a job runs, and who pays.

    Args:
        site: The site's settings.
        on_gpu: Whether the job asks for GPUs.
    """
    kind = "gpu" if on_gpu else "cpu"
    resources = {
        "slurm_account": site.account,
        "slurm_partition": getattr(site, f"{kind}_partition"),
        "constraint": getattr(site, f"{kind}_constraint"),
        "qos": getattr(site, f"{kind}_qos"),
        "slurm_reservation": getattr(site, f"{kind}_reservation"),
    }
    return {name: value for name, value in resources.items() if value}


def own_options(resources: Mapping[str, Any]) -> list[str]:
    """The options of sbatch that the plugin cannot write.

    Version 2.8.0 refuses a hyphen in a GPU type. It has one reservation for all jobs, and in
    `slurm_extra` it takes a name such as course-Jan for the option -J.

    Args:
        resources: A job's resources.
    """
    options = []
    if gres := resources.get("gres"):
        options.append(f"--gres={gres}")
    if model := resources.get("gpu_model"):
        options.append(f"--gpus={model}:{resources.get('gpu', 1)}")
    elif gpus := resources.get("gpu"):
        options.append(f"--gpus={gpus}")
    if reservation := resources.get("slurm_reservation"):
        options.append(f"--reservation={reservation}")
    return options


def advice(refusal: str) -> str:
    """The setting to change, or nothing if the refusal is not a known one.

    Args:
        refusal: What sbatch printed.
    """
    known = (text for words, text in _REFUSALS.items() if re.search(words, refusal, re.IGNORECASE))
    return next(known, "")
