"""What the SLURM plugins do to the environment, and must not.

Both remove the variables that begin with `SLURM_`, so that one job's shape does not leak into the
next: the plugin for job steps (0.6.1) before each `srun`, and the main one if Snakemake itself runs
in a job. That also removes those by which SLURM's commands find the cluster.
"""

import logging
import os
import subprocess
from types import SimpleNamespace
from typing import Any

import snakemake_executor_plugin_slurm as plugin
import snakemake_executor_plugin_slurm_jobstep as jobstep
from snakemake.logging import logger

_FIND_THE_CLUSTER = ("SLURM_CONF", "SLURM_CONF_SERVER")


def install() -> None:
    """Mend both plugins. A job reads the Snakefile too, and so calls this before its `srun`."""
    plugin.delete_slurm_environment = _forget_the_enclosing_job
    jobstep.subprocess = SimpleNamespace(**vars(subprocess) | {"Popen": _start_step})
    logger.addFilter(_is_not_the_environment)


def _forget_the_enclosing_job() -> None:
    for name in list(os.environ):
        if name.startswith("SLURM_") and name not in _FIND_THE_CLUSTER:
            del os.environ[name]


def _start_step(command: str, *, env: dict[str, str], **options: Any) -> subprocess.Popen[str]:
    kept = {name: os.environ[name] for name in _FIND_THE_CLUSTER if name in os.environ}
    return subprocess.Popen(command, env=env | kept, **options)


def _is_not_the_environment(record: logging.LogRecord) -> bool:
    """Under --verbose each job would write all of it to its log, with the user's tokens."""
    return not str(record.msg).startswith("environment: environ(")
