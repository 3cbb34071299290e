"""The limits that a site's partitions, QoS and accounts set on one job.

Unless a site sets DenyOnLimit and EnforcePartLimits, SLURM queues a job that is over a limit, and
never starts it. For a cap on all of a user's GPUs it then gives the same reason as for a job that
waits its turn, so only the numbers tell the two apart.
"""

import getpass
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from optsched.cluster import queries
from optsched.cluster.remedies import remedy

_OF_ACCOUNTS = ("MaxWall", "MaxTRES", "MaxTRESPerNode", "GrpTRES")
_OF_QOS = (*_OF_ACCOUNTS, "MaxTRESPerUser", "MaxTRESPerAccount", "MinTRES")
_QOS_COLUMNS = ("Name", "Flags", "LimitFactor", *_OF_QOS)
# By SLURM's name for a resource: its unit, and its word in the reasons that squeue gives.
_RESOURCES = {
    "minutes": ("minutes", "WallDuration"),
    "gres": ("GPUs", "GRES"),
    "cpu": ("CPUs", "Cpu"),
    "mem": ("MB of memory", "Mem"),
}


@dataclass(frozen=True)
class Limit:
    """One limit, beside what a job asks for.

    Attributes:
        setting: SLURM's name for the limit, such as `MaxTRESPerUser`.
        owner: What it is set on, such as "the QoS normal".
        resource: `minutes`, or SLURM's name, such as `gres/gpu`.
        allowed: The limit.
        asked: The job's request.
    """

    setting: str
    owner: str
    resource: str
    allowed: float
    asked: float

    @property
    def broken(self) -> bool:
        """Whether the job could not start even on an idle cluster."""
        if self.setting == "MinTRES":
            # SLURM may round CPUs and memory up, to whole cores or nodes.
            return self.resource.startswith("gres") and self.asked < self.allowed
        return self.asked > self.allowed

    def explain(self, job: Any) -> str:
        """The numbers and the remedy, as sentences about Snakemake's job."""
        unit, word = _RESOURCES.get(self.resource.partition("/")[0], (self.resource, "Unknown"))
        verb, code = ("needs", "QOSMin") if self.setting == "MinTRES" else ("allows", "Max")
        minutes = int(self.allowed) if self.resource == "minutes" else None
        return (
            f"It asks for {self.asked:,.0f} {unit}, and {self.owner} {verb} {self.allowed:,.0f} "
            f"({self.setting}). {remedy(code + word, job, minutes)}"
        )


def limits_of(name: str, job_id: str, cluster: str | None) -> list[Limit]:
    """The limits on a queued job, in the partition, QoS and account that the site has given it.

    Those that the site does not show to its users are left out. Of several partitions, this is
    about the one that suits the job best.

    Args:
        name: The job's name, which tells it from a job of the same id on another cluster.
        job_id: Its id.
        cluster: Its cluster, if that is not the login node's.
    """
    job = queries.shown("job", job_id, cluster)
    if job.get("JobName") != name:
        return []
    site = queries.shown("config", None, cluster)
    choices = [list(_limits(job, each, site, cluster)) for each in job["Partition"].split(",")]
    return max(choices, key=lambda limits: (not first_broken(limits), most_minutes(limits)))


def first_broken(limits: list[Limit]) -> Limit | None:
    """The limit that keeps the job from ever starting. Of several on time, it is the lowest."""
    broken = [limit for limit in limits if limit.broken]
    return min(broken, key=lambda limit: (limit.resource, limit.allowed), default=None)


def most_minutes(limits: list[Limit]) -> float:
    """The longest time that the limits allow, which may be infinite."""
    return min((each.allowed for each in limits if each.resource == "minutes"), default=math.inf)


def _limits(
    job: dict[str, str], partition_name: str, site: dict[str, str], cluster: str | None
) -> Iterator[Limit]:
    asked = _amounts(job.get("ReqTRES") or job.get("TRES", "")) | _amounts(job["TimeLimit"])
    partition = queries.shown("partition", partition_name, cluster)
    every_qos = {row["Name"]: row for row in queries.listed("qos", _QOS_COLUMNS)}
    own = every_qos.get(job.get("QOS", ""), {})

    def read(owner: str, row: dict[str, str], settings: tuple[str, ...]) -> Iterator[Limit]:
        for setting in settings:
            share = asked.get("node", 1) if setting == "MaxTRESPerNode" else 1
            for resource, allowed in _amounts(row.get(setting, "")).items():
                yield Limit(setting, owner, resource, allowed, asked.get(resource, 0) / share)

    if "PartitionTimeLimit" not in own.get("Flags", ""):
        yield from read(f"the partition {partition_name}", partition, ("MaxTime",))
    if "limits" not in site.get("AccountingStorageEnforce", ""):
        return
    # Of each limit, only the first that is set counts: the partition's QoS, the job's, the account.
    in_order = [every_qos.get(partition.get("QoS", ""), {}), own]
    if "OverPartQOS" in own.get("Flags", ""):
        in_order.reverse()
    first: dict[tuple[str, str], Limit] = {}
    for qos in filter(None, in_order):
        for limit in read(f"the QoS {qos['Name']}", qos, _OF_QOS):
            first.setdefault((limit.setting, limit.resource), limit)
    yield from first.values()
    if own.get("LimitFactor"):  # It scales the accounts' limits.
        return
    for owner, row, settings in _accounts(job["Account"], partition_name, site["ClusterName"]):
        for limit in read(owner, row, settings):
            if (limit.setting, limit.resource) not in first:
                yield limit


def _accounts(
    account: str, partition: str, cluster: str
) -> Iterator[tuple[str, dict[str, str], tuple[str, ...]]]:
    """The user's row, which shows the limits that it inherits; then each account's shared caps."""

    def rows_of(name: str) -> dict[tuple[str, str], dict[str, str]]:
        columns = ("User", "Partition", "ParentName", *_OF_ACCOUNTS)
        rows = queries.listed("association", columns, f"cluster={cluster}", f"account={name}")
        return {(row["User"], row["Partition"]): row for row in rows}

    rows, user = rows_of(account), getpass.getuser()
    if mine := rows.get((user, partition)) or rows.get((user, "")):
        yield f"your share of the account {account}", mine, _OF_ACCOUNTS
    while whole := rows.get(("", "")):
        yield f"the account {account}", whole, ("GrpTRES",)
        account = whole["ParentName"]
        rows = rows_of(account) if account else {}


def _amounts(text: str) -> dict[str, float]:
    """Read a time such as 1-12:00:00, or a list such as cpu=8,mem=20G. UNLIMITED is neither."""
    if time := re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):\d+", text):
        days, hours, minutes = (int(part or 0) for part in time.groups())
        return {"minutes": 1440 * days + 60 * hours + minutes}
    amounts = {}
    for name, number, prefix in re.findall(r"([^,=]+)=([\d.]+)([KMGTP]?)", text):
        amount = float(number) * 1024 ** " KMGTP".index(prefix)
        amounts[name] = amount / 2**20 if name == "mem" and prefix else amount
    return amounts
