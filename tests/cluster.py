"""Start a real Slurm cluster with one working node on the loopback address."""

import contextlib
import os
import pwd
import shutil
import subprocess
import tempfile
from pathlib import Path

from support import free_port, wait_for

PROGRAMS = ("mungekey", "munged", "slurmctld", "slurmd", "sbatch")
CONFIG = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.sock,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
ReturnToService=2
MaxArraySize=3
GresTypes=gpu
NodeName=node NodeAddr=127.0.0.1 CPUs=2 RealMemory=64000 Gres=gpu:1
NodeName=plain NodeAddr=127.0.0.2 CPUs=2 RealMemory=64000 State=DOWN
PartitionName=gpu Nodes=node Default=YES State=UP PriorityTier=1
PartitionName=urgent Nodes=node State=UP PriorityTier=2
PartitionName=cpu Nodes=plain State=UP
"""


def missing():
    """Return the reason why no cluster can be started on this machine, or None if one can."""
    if absent := [name for name in PROGRAMS if not shutil.which(name)]:
        return f"{absent[0]} is not on PATH (Debian: slurmctld, slurmd, slurm-client, munge)"
    return None if os.geteuid() == 0 else "Slurm's node must run as root"


def ask(*words):
    """Run a command and return its standard output."""
    return subprocess.run(words, capture_output=True, text=True).stdout


@contextlib.contextmanager
def running():
    """Run the munge and Slurm daemons within this context, with SLURM_CONF pointing to them."""
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        folder, user = Path(name), pwd.getpwuid(os.geteuid()).pw_name
        ports = [free_port() for _ in range(2)]
        (folder / "slurm.conf").write_text(CONFIG.format(folder=folder, ports=ports, user=user))
        (folder / "gres.conf").write_text("Name=gpu File=/dev/null\n")
        (folder / "state").mkdir()
        os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
        stack.callback(os.environ.pop, "SLURM_CONF")
        log = stack.enter_context((folder / "log").open("w"))

        def start(*words):
            daemon = subprocess.Popen(words, stdout=log, stderr=log)
            stack.callback(daemon.wait)
            stack.callback(daemon.terminate)
            return daemon

        subprocess.run(["mungekey", "-c", "-k", folder / "key"], check=True)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("pid", "seed")]
        munge = start(
            "munged",
            "-F",
            "-f",
            f"--key-file={folder}/key",
            f"--socket={folder}/munge.sock",
            *files,
        )
        wait_for((folder / "munge.sock").exists, munge)
        start("slurmctld", "-D")
        node = start("slurmd", "-D", "-N", "node")
        wait_for(lambda: node.poll() is not None or "idle" in ask("sinfo", "-h", "-p", "gpu"))
        assert node.poll() is None, (folder / "log").read_text()
        yield
