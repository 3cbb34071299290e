"""A real one-node SLURM on loopback, with accounting, preemption and three declared GPUs.

Its configuration is in a folder of its own, which only SLURM_CONF names.
"""

import os
import shutil
import socket
import stat
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from miniature import wait_for

PACKAGES = "slurmctld slurmd slurm-client slurmdbd munge mariadb-server"
PROGRAMS = ("munged", "mariadb-install-db", "mariadbd", "slurmdbd", "slurmctld", "slurmd")
GPU = "nvidia_a100-sxm4-80gb"
RESERVATION = "course-Jan"
CLIENTS = ("sacct", "sacctmgr", "sbatch", "scancel", "scontrol", "sinfo", "squeue", "srun")
# Without SLURM_CONF a client would look for another cluster, in /etc and then by DNS.
CLIENT = """\
#!/bin/sh
[ -n "$SLURM_CONF" ] && exec {program} "$@"
echo "{name}: fatal: Could not establish a configuration source" >&2
exit 1
"""
# The site's own rules: it places the GPU jobs that name no place, and guards one partition.
ROUTING = """\
function slurm_job_submit(job, partitions, user)
    if job.partition == "members" then
        slurm.log_user("This partition is for the institute's members")
        return slurm.ERROR
    end
    if job.partition == nil and (job.tres_per_job or job.tres_per_node) then
        job.partition = "gpus"
        job.qos = job.qos or "routed"
    end
    return slurm.SUCCESS
end

function slurm_job_modify(changes, job, partitions, user)
    return slurm.SUCCESS
end
"""
QOS = {
    "training": [],
    "preparation": [],
    "routed": ["MaxTRESPerUser=gres/gpu=2"],
    "strict": ["Flags=DenyOnLimit", "MaxWall=30", "MaxTRESPerJob=cpu=8,mem=20G,gres/gpu=2"],
    "short": ["MaxWall=30"],
    "pooled": ["GrpTRES=gres/gpu=2,mem=20G"],
    "gpus_only": ["MinTRESPerJob=gres/gpu=1"],
    "generous": ["Flags=OverPartQOS,PartitionTimeLimit", "MaxWall=2-0", "GrpTRES=gres/gpu=3"],
    "long": ["MaxWall=2-0"],
    "full": ["MaxSubmitJobsPerUser=0"],
}
# With this MinJobAge the controller soon forgets a job, and only accounting knows how it ended.
SETTINGS = """\
ClusterName=optsched
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
MessageTimeout=30
SlurmUser=root
AuthInfo=socket={state}/munge.socket,cred_expire=20
StateSaveLocation={state}/controller
SlurmdSpoolDir={state}/node
SlurmctldPidFile={state}/slurmctld.pid
SlurmdPidFile={state}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
MinJobAge=2
KillWait=2
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=127.0.0.1
AccountingStoragePort={ports[2]}
AccountingStoragePass={state}/munge.socket
AccountingStorageEnforce=associations,limits,qos
AccountingStorageTRES=gres/gpu,gres/gpu:{gpu}
AccountingStoreFlags=job_comment
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
JobSubmitPlugins=lua
GresTypes=gpu
Licenses=seat
NodeName={host} NodeAddr=127.0.0.1 CPUs=64 RealMemory=256000 Gres=gpu:{gpu}:3 Features=fast,big
PartitionName=other Nodes=ALL Default=YES
PartitionName=cpus Nodes=ALL
PartitionName=gpus Nodes=ALL
PartitionName=brief Nodes=ALL MaxTime=30
PartitionName=governed Nodes=ALL
PartitionName=members Nodes=ALL
PartitionName=urgent Nodes=ALL PriorityTier=2 PreemptMode=OFF
"""
ACCOUNTING = """\
AuthInfo=socket={state}/munge.socket
DbdHost=localhost
DbdAddr=127.0.0.1
DbdPort={ports[2]}
CommunicationParameters=NoInAddrAny
MessageTimeout=30
SlurmUser=root
PidFile={state}/slurmdbd.pid
StorageType=accounting_storage/mysql
StorageHost=localhost
StorageUser=root
"""
FIELDS = "JobID Comment State Account Partition QOS Reservation Constraints TimelimitRaw ReqMem"
FIELDS += " AllocCPUS NNodes AllocTRES SubmitLine"


class Slurm:
    def __call__(self, *command):
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
        return done.stdout

    def answers(self, *command):
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        return done.returncode == 0 and (done.stdout or True)

    def jobs(self, after=0):
        """The jobs since the id `after`, oldest first, once all have ended and been accounted."""
        self.wait_until_empty()
        last = str(self.last_id())
        wait_for(lambda: "CANCELLED" in self("sacct", "-j", last), seconds=120, pause=0.5)
        query = ["-X", "-P", "-n", "--starttime=now-1days", f"-o{','.join(FIELDS.split())}"]
        rows = (line.split("|", 13) for line in self("sacct", *query).splitlines())
        jobs = [dict(zip(FIELDS.split(), row, strict=True)) for row in rows]
        wanted = [job for job in jobs if after < int(job["JobID"]) and job["Comment"]]
        return sorted(wanted, key=lambda job: int(job["JobID"]))

    def last_id(self):
        """The id of a job that is cancelled at once. Accounting hears of it after all before it."""
        job = self("sbatch", "--parsable", "--hold", "--output=/dev/null", "--wrap=true").strip()
        self("scancel", job)
        return int(job)

    def queued(self, *words, states="RUNNING"):
        lines = self("squeue", "--noheader", f"--states={states}", "--format=%i %k").splitlines()
        return [line.split()[0] for line in lines if all(word in line for word in words)]

    def running(self, *words):
        """Wait for a running job with these words in its rule and wildcards."""
        return wait_for(lambda: self.queued(*words), seconds=900, pause=0.3)[-1]

    def wait_until_empty(self):
        wait_for(lambda: not self("squeue", "--noheader"), seconds=120, pause=0.3)

    def drain(self):
        self("scancel", "--user=root")
        self.wait_until_empty()


def _free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in held]


def _stop(daemon):
    daemon.terminate()
    with suppress(subprocess.TimeoutExpired):
        daemon.wait(30)
    daemon.kill()
    daemon.wait()


def _listening(daemon):
    sockets = psutil.Process(daemon.pid).net_connections("tcp")
    return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}


@contextmanager
def loopback_slurm():
    """Start the daemons, and leave nothing of them behind. It needs root."""
    programs = {n: shutil.which(n, path=f"{os.environ['PATH']}:/usr/sbin") for n in PROGRAMS}
    if os.geteuid() != 0 or not all(programs.values()):
        pytest.fail(f"These tests need root, and: apt-get install {PACKAGES}")
    with ExitStack() as stack:
        state = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        state.chmod(0o755)
        (state / "bin").mkdir()
        for name in CLIENTS:
            (state / "bin" / name).write_text(CLIENT.format(name=name, program=shutil.which(name)))
            (state / "bin" / name).chmod(0o755)
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("SLURM_CONF", f"{state}/slurm.conf")
        patch.setenv("PATH", f"{state}/bin", prepend=":")
        for gpu in range(3):
            os.mknod(state / f"gpu{gpu}", stat.S_IFCHR | 0o666, os.makedev(1, 3))
        host = socket.gethostname().split(".")[0]
        blanks = {"host": host, "ports": _free_ports(3), "state": state, "gpu": GPU}
        for name, content in {
            "munge.key": os.urandom(128),
            "slurmdbd.conf": ACCOUNTING.format(**blanks).encode(),
        }.items():
            (state / name).touch(0o600)
            (state / name).write_bytes(content)
        (state / "slurm.conf").write_text(SETTINGS.format(**blanks))
        (state / "gres.conf").write_text(f"Name=gpu Type={GPU} File={state}/gpu[0-2]\n")
        (state / "job_submit.lua").write_text(ROUTING)

        def start(name, *arguments, **environment):
            # pytest shows the daemons' output if the cluster fails to start.
            daemon = subprocess.Popen([programs[name], *arguments], env=os.environ | environment)
            stack.callback(_stop, daemon)
            return daemon

        def start_on_loopback(name, **environment):
            daemon = start(name, "-D", **environment)
            addresses = wait_for(lambda: _listening(daemon), seconds=300, pause=0.1)
            assert all(address.startswith("127.") for address in addresses), (name, addresses)

        cluster = Slurm()
        files = [f"--{kind}-file={state}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={state}/munge.socket", *files)
        database = ["--no-defaults", f"--datadir={state}/database", "--user=root"]
        database += ["--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0"]
        cluster(programs["mariadb-install-db"], *database, "--skip-test-db", "--skip-name-resolve")
        start("mariadbd", *database, "--skip-networking", f"--socket={state}/database.socket")
        for name in ("munge.socket", "database.socket"):
            wait_for((state / name).exists, seconds=120)
        start_on_loopback("slurmdbd", MYSQL_UNIX_PORT=f"{state}/database.socket")
        cluster("sacctmgr", "--immediate", "add", "cluster", "optsched")
        start_on_loopback("slurmctld")
        start_on_loopback("slurmd")
        # Accounting knows of GPUs only once the controller has told it.
        wait_for(lambda: "idle" in str(cluster.answers("sinfo", "-h")), seconds=120, pause=0.3)
        for entity in (
            *(["qos", name, *limits] for name, limits in QOS.items()),
            ["account", "lab"],
            ["account", "faculty", "GrpTRES=gres/gpu=2"],
            ["account", "course", "parent=faculty", "MaxWall=30"],
            ["user", "root", "account=lab,course"],
        ):
            cluster("sacctmgr", "--immediate", "add", *entity)
        allowed = f"qos=normal,{','.join(QOS)}"
        cluster("sacctmgr", "--immediate", "modify", "user", "root", "set", allowed)
        known = ["sbatch", "--test-only", "--account=course", "--qos=long", "--wrap=true"]
        wait_for(lambda: cluster.answers(*known), seconds=120, pause=0.3)
        cluster("scontrol", "update", "partition=governed", "qos=short")
        # A reservation of no nodes, which lets its jobs use any.
        booking = ["start=now", "duration=1-0", "users=root", "licenses=seat", "flags=any_nodes"]
        cluster("scontrol", "create", "reservation", f"reservation={RESERVATION}", *booking)
        stack.callback(cluster.drain)
        yield cluster
