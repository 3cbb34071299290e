"""A real one-node SLURM cluster on loopback, with three declared GPUs. It needs root."""

import os
import shutil
import socket
import stat
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from miniature import wait_for

# Jobs do not inherit SLURM_CONF, so the configuration has to lie in the default place.
CONFIGURATION = Path("/etc/slurm/slurm.conf")
MARK = "# Written by optsched's cluster tests, which remove it when they end.\n"
SETTINGS = """\
ClusterName=optsched
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={state}/munge.socket,cred_expire=10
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
MinJobAge=86400
KillWait=2
GresTypes=gpu
NodeName={host} NodeAddr=127.0.0.1 CPUs=32 RealMemory=128000 Gres=gpu:a100:3
PartitionName=other Nodes=ALL Default=YES
PartitionName=cpus Nodes=ALL
PartitionName=gpus Nodes=ALL
"""


class Slurm:
    def __call__(self, *command):
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def jobs(self):
        """Every job so far, oldest first, as `scontrol` describes it."""
        lines = self("scontrol", "--oneliner", "show", "jobs").splitlines()
        jobs = [dict(f.split("=", 1) for f in line.split() if "=" in f) for line in lines]
        return sorted(filter(None, jobs), key=lambda job: int(job["JobId"]))

    def running(self, *words):
        """Wait for a running job with these words in its rule and wildcards."""

        def find():
            lines = self("squeue", "--noheader", "--states=RUNNING", "--format=%i %k").splitlines()
            return [line.split()[0] for line in lines if all(word in line for word in words)]

        return wait_for(find, pause=0.3)[-1]

    def drain(self):
        self("scancel", "--user=root")
        wait_for(lambda: not self("squeue", "--noheader"), seconds=60, pause=0.3)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.fixture(scope="session")
def slurm():
    path = f"{os.environ['PATH']}:/usr/sbin"
    daemons = {name: shutil.which(name, path=path) for name in ("munged", "slurmctld", "slurmd")}
    if os.geteuid() != 0 or not all(daemons.values()):
        pytest.fail(
            "These tests need root, and: apt-get install slurmctld slurmd slurm-client munge"
        )
    gres = CONFIGURATION.with_name("gres.conf")
    for file in (CONFIGURATION, gres):
        if file.exists() and not file.read_text().startswith(MARK):
            pytest.fail(f"{file} belongs to a real cluster, so these tests will not start theirs.")
    with ExitStack() as stack:
        state = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        state.chmod(0o755)
        (state / "munge.key").touch(0o600)
        (state / "munge.key").write_bytes(os.urandom(128))
        for gpu in range(3):
            os.mknod(state / f"gpu{gpu}", stat.S_IFCHR | 0o666, os.makedev(1, 3))
        host, ports = socket.gethostname().split(".")[0], (free_port(), free_port())
        for file, text in {
            CONFIGURATION: SETTINGS.format(host=host, ports=ports, state=state),
            gres: f"Name=gpu Type=a100 File={state}/gpu[0-2]\n",
        }.items():
            file.write_text(MARK + text)
            stack.callback(file.unlink)

        def start(name, *arguments):
            # pytest shows the daemons' output if the cluster fails to start.
            daemon = stack.enter_context(subprocess.Popen([daemons[name], *arguments]))
            stack.callback(daemon.terminate)

        files = [f"--{kind}-file={state}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={state}/munge.socket", *files)
        wait_for((state / "munge.socket").exists, seconds=10)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        cluster = Slurm()
        wait_for(lambda: "idle" in cluster("sinfo", "--noheader"), seconds=60, pause=0.3)
        stack.callback(cluster.drain)
        yield cluster
