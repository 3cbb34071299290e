"""The `cluster` section of config.yaml."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, PositiveInt

from optsched.config.section import Section


def _gpu_type(name: str) -> str:
    if not name or any(mark in name for mark in ":,(") or name != name.strip():
        raise ValueError("give the type alone: for sinfo's gpu:a100:4(S:0-1) that is a100")
    return name


def _lines(setup: object) -> object:
    return [] if setup is None else [setup] if isinstance(setup, str) else setup


class Cluster(Section):
    """Site settings for SLURM. A setting that is None leaves the choice to SLURM.

    Attributes:
        account: The account that every job is charged to.
        cpu_partition: Where jobs without GPUs go.
        cpu_constraint: The node features that they need.
        cpu_qos: Their quality of service.
        cpu_reservation: The reservation that they run in.
        gpu_partition: Where jobs with GPUs go.
        gpu_constraint: The node features that they need.
        gpu_qos: Their quality of service.
        gpu_reservation: The reservation that they run in.
        gpu_model: The type of GPU, as `sinfo` prints it.
        gpu_option: Whether GPUs are asked for with `--gpus` or with `--gres`.
        cpus_per_gpu: CPUs for each GPU of a training job.
        tokenizer_cpus: CPUs of the job that tokenises.
        max_minutes: The longest time that a job asks for.
        setup: Shell lines that run before the training environment's Python starts.
        require_shared_locks: Whether the preflight fails where locks do not reach other nodes.
    """

    model_config = Section.model_config | {"coerce_numbers_to_str": True}

    account: str | None
    cpu_partition: str | None
    cpu_constraint: str | None = None
    cpu_qos: str | None = None
    cpu_reservation: str | None = None
    gpu_partition: str | None
    gpu_constraint: str | None = None
    gpu_qos: str | None = None
    gpu_reservation: str | None = None
    gpu_model: Annotated[str, AfterValidator(_gpu_type)] | None
    gpu_option: Literal["gpus", "gres"] = "gpus"
    cpus_per_gpu: PositiveInt
    tokenizer_cpus: PositiveInt
    max_minutes: PositiveInt
    setup: Annotated[tuple[str, ...], BeforeValidator(_lines)] = ()
    require_shared_locks: bool = True
