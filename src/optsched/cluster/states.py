"""What follows from each state that SLURM gives a job: it succeeded, it is over, or it goes on."""

import re
from dataclasses import dataclass
from enum import Enum, auto


class Outcome(Enum):
    """What the workflow does about a job."""

    SUCCEEDED = auto()
    ENDED = auto()  # Submit it again, or report the failure.
    STUCK = auto()  # It is queued but will never start: cancel it, then as ENDED.
    WAIT = auto()


@dataclass(frozen=True)
class Status:
    """One job, as `squeue` or `sacct` lists it.

    Attributes:
        state: SLURM's name for the state, such as `CANCELLED`.
        reason: Why a job is pending. Only `squeue` gives it.
        partitions: The partitions that the job may run in.
    """

    state: str
    reason: str = ""
    partitions: tuple[str, ...] = ()

    @property
    def waits_for_a_shared_cap(self) -> bool:
        """Whether it waits for what all jobs of a user, an account or a QoS may use together."""
        return self.state == "PENDING" and bool(_SHARED_CAP.fullmatch(self.reason))

    def __str__(self) -> str:
        waiting = self.state == "PENDING" and self.reason
        return f"{self.state} ({self.reason})" if waiting else self.state


_ENDED = {
    "BOOT_FAIL": "Its node did not start.",
    "CANCELLED": "Someone cancelled it, or the site preempted it.",
    "DEADLINE": "It could not finish before its deadline.",
    "FAILED": "",
    "LAUNCH_FAILED": "Its node could not start it.",
    "NODE_FAIL": "Its node failed.",
    "OUT_OF_MEMORY": "If every attempt ends so, raise mem_mb with --set-resources.",
    "PREEMPTED": "It gave way to another job. Where that is common, raise --retries.",
    "RECONFIG_FAIL": "Its node could not be configured.",
    "TIMEOUT": "If every attempt ends so, raise cluster.max_minutes or --retries.",
}
# Only `scontrol release` would start these again.
_HELD = {
    "REQUEUE_HOLD": "SLURM requeued it and holds it.",
    "RESV_DEL_HOLD": "Its reservation was deleted; correct the reservation under cluster:.",
    "SPECIAL_EXIT": "SLURM holds it because of its exit code.",
}
# SLURM accepts such jobs unless the site sets EnforcePartLimits or DenyOnLimit.
_NEVER_STARTS = re.compile(
    "PartitionTimeLimit|PartitionConfig|BadConstraints|MaxMemPerLimit|.*Max.*Per(Job|Node).*"
    "|QOSMin.*|InvalidAccount|AccountNotAllowed|InvalidQOS|QOSNotAllowed"
    "|ReservationDeleted|ReservationInvalid"
)
_NEVER_RELEASED = {
    "DependencyNeverSatisfied": "It depends on a job that failed.",
    "JobHoldMaxRequeue|.*requeued.held.*": _HELD["REQUEUE_HOLD"],
}
_SHARED_CAP = re.compile(r"(QOS|Assoc)Grp(?!Jobs).*|.*Max(?!Jobs).*Per(User|Account).*")
_IN_PROGRESS = {
    "COMPLETING",
    "CONFIGURING",
    "EXPEDITING",
    "POWER_UP_NODE",
    "REQUEUED",
    "REQUEUE_FED",
    "RESIZING",
    "RUNNING",
    "SIGNALING",
    "STAGE_OUT",
    "UPDATE_DB",
}
_ORDINARY_REASONS = {
    "",
    "BeginTime",
    "Cleaning",
    "None",
    "Priority",
    "Prolog",
    "Resources",
    "WaitingForScheduling",
}


def judge(status: Status) -> tuple[Outcome, str]:
    """What to do about a job, and a sentence for the user, which is empty if all is ordinary.

    A state that is not known here is waited on: such a job leaves the queue in the end, and the
    executor then judges it by whether its command finished. For a job that its request keeps
    pending, `remedies` has the sentence.

    Args:
        status: What SLURM says about the job.
    """
    if status.state == "COMPLETED":
        return Outcome.SUCCEEDED, ""
    if status.state in _ENDED:
        return Outcome.ENDED, _ENDED[status.state]
    if status.state in _HELD:
        return Outcome.STUCK, _HELD[status.state]
    if status.state == "PENDING":
        return _judge_pending(status)
    if status.state in ("SUSPENDED", "STOPPED"):
        return Outcome.WAIT, "Waiting for it to be continued; scancel it to have it submitted anew."
    if status.state in _IN_PROGRESS:
        return Outcome.WAIT, ""
    return Outcome.WAIT, "Waiting for it to leave the queue."


def _judge_pending(status: Status) -> tuple[Outcome, str]:
    if _NEVER_STARTS.fullmatch(status.reason):
        # The reason is that of one partition, and another may yet take the job.
        if len(status.partitions) > 1 and status.reason.startswith("Partition"):
            return Outcome.WAIT, "Waiting for another of its partitions."
        return Outcome.STUCK, ""
    for reasons, advice in _NEVER_RELEASED.items():
        if re.fullmatch(reasons, status.reason):
            return Outcome.STUCK, advice
    if status.reason in ("JobHeldUser", "JobHeldAdmin"):
        return Outcome.WAIT, "Waiting for `scontrol release`; scancel it to have it submitted anew."
    if status.reason in _ORDINARY_REASONS:
        return Outcome.WAIT, ""
    return Outcome.WAIT, "Waiting for that to pass."
