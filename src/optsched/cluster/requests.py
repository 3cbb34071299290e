"""What a job asks SLURM for, from the site's settings."""

from collections.abc import Mapping
from typing import Any

from optsched.config.cluster import Cluster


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


def amount(job: Any, resource: str) -> int:
    """How much of a resource a job asks for. It is zero while Snakemake cannot yet tell.

    Args:
        job: Snakemake's job.
        resource: Such as `runtime`.
    """
    value = job.resources.get(resource)
    return value if isinstance(value, int) else 0


def cluster(job: Any) -> str | None:
    """The cluster that a job names, under any of the plugin's three words for that.

    Args:
        job: Snakemake's job.
    """
    named = map(job.resources.get, ("cluster", "clusters", "slurm_cluster"))
    return next(filter(None, named), None)
