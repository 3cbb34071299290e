"""What to change when SLURM refuses a job, or keeps it waiting for a limit."""

import re
from typing import Any

# What sbatch says of a full queue or a busy controller.
TRY_LATER = re.compile(
    r"\w*(Max|Grp)SubmitJob\w*|Unable to contact slurm controller|Socket timed out"
    r"|temporarily unavailable|timed out after"
)
# Every refusal by a QoS or an account ends so. The line before it names the limit.
_ANY_POLICY = re.compile(r"Job violates accounting/QOS policy \(.*?\)")
_OTHER_QOS = "choose another QoS or partition under cluster:"
_TIME = "time"
# Patterns of sbatch's errors and squeue's reasons. The first that matches gives the remedy.
_REMEDIES = {
    r"SubmitJob": "The site limits the jobs that you may queue; lower --jobs, or let others end.",
    r"Grp\w*(?<!Run)Minutes|GrpWall|usage threshold": (
        "The allocation has too little time left; ask for more, or change cluster.account."
    ),
    r"WallDuration|Minutes|RunMins|PartitionTimeLimit|time limit": _TIME,
    r"QOSMin": f"The job is smaller than its QoS takes; {_OTHER_QOS} (cpu_qos and cpu_partition "
    "are for jobs without GPUs).",
    r"(Max|Grp)GRES": "Lower the experiment's gpus, as in experiments.paper.lm.gpus, which "
    f"trains the same runs more slowly; or {_OTHER_QOS}.",
    r"(Max|Grp)Cpu": f"Lower cluster.cpus_per_gpu or cluster.tokenizer_cpus, or {_OTHER_QOS}.",
    r"(Max|Grp)Mem": f"Ask for less with `--set-resources RULE:mem_mb=MB`, or {_OTHER_QOS}.",
    r"(Max|Grp)(Billing|Node|Unknown)|PartitionNodeLimit": (
        f"Lower the experiment's gpus or cluster.cpus_per_gpu, or {_OTHER_QOS}."
    ),
    r"invalid partition|no partition specified|permitted to use this partition": (
        "Set cluster.gpu_partition and cluster.cpu_partition to names that `sinfo` prints."
    ),
    r"invalid ?account|AccountNotAllowed": (
        "Set cluster.account to one that may use the partition; `sshare -U` lists yours."
    ),
    r"invalid ?qos|QOSNotAllowed": "Correct cluster.gpu_qos or cluster.cpu_qos.",
    r"reservation ?(is )?(invalid|deleted)|denied to requested reservation": (
        "Correct cluster.gpu_reservation or cluster.cpu_reservation."
    ),
    r"invalid feature": (
        "Set cluster.gpu_constraint and cluster.cpu_constraint to features of `sinfo -o %f`."
    ),
    r"\bgres\b|--gpus": (
        "Set cluster.gpu_model to a type that `sinfo -o %G` prints, or to null; and if the site "
        "does not take --gpus, set cluster.gpu_option to gres."
    ),
    r"node configuration|memory specification|more processors|CPU count"
    r"|PartitionConfig|BadConstraints": (
        "No node of the partition has all that the job asks for. Compare "
        "`sinfo -o '%P %G %c %m %f'` with the partition, gpu_model, constraint and CPUs under "
        "cluster:, and with the experiment's gpus."
    ),
}


def remedy(words: str, job: Any, minutes: int | None = None) -> str:
    """The setting to change, or nothing if the words are not known.

    Args:
        words: What sbatch printed, or the reason that squeue gives.
        job: Snakemake's job.
        minutes: The site's limit on time, if it is known.
    """
    specific = _ANY_POLICY.sub("", words)
    known = (text for cue, text in _REMEDIES.items() if re.search(cue, specific, re.IGNORECASE))
    text = next(known, "")
    if text == _TIME:
        return _less_time(job, minutes)
    if not text and specific != words:
        return f"See the limits with `sacctmgr show qos`, and {_OTHER_QOS}."
    return text.replace("RULE", job.name)


def _less_time(job: Any, minutes: int | None) -> str:
    listed = "" if minutes else " `sinfo -o '%P %l'` and `sacctmgr show qos` list the limits."
    if job.resources.get("allocations") or job.name.startswith(("preflight", "prepare_")):
        limit = minutes or "the site's limit"
        return f"Set cluster.max_minutes to {limit}: longer work resumes in further jobs.{listed}"
    option = f"--set-resources {job.name}:runtime={minutes or 'MINUTES'}"
    return f"Ask for less time with `{option}`, or {_OTHER_QOS}.{listed}"
