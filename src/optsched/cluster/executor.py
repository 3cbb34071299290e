"""The SLURM plugin's executor, changed so that no job state and no signal leaves it waiting.

The plugin still submits the jobs, and takes all of its options. Version 2.8.0 of
snakemake-executor-plugin-slurm, the only one that optsched has been run with, needs the rest:

- It waits for ever on "CANCELLED by 1000", PREEMPTED, NODE_FAIL without a requeue, a held job, a
  job that can never start, and a job that SLURM has forgotten. No option changes that.
- Ctrl-C misses the jobs that are being submitted or polled, and then waits out a polling
  interval. SIGTERM waits for all jobs.
- It refuses GPU types with a hyphen, and its guess of an account fails.
- It names the default partition where the user named none, so a site cannot route the job.
"""

import math
import shlex
import signal
import threading
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import psutil
import snakemake_executor_plugin_slurm as plugin
from snakemake_executor_plugin_slurm.submit_string import get_submit_command
from snakemake_interface_common.exceptions import WorkflowError
from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry

from optsched.cluster import job_environment, limits, queries, requests
from optsched.cluster.queries import SlurmError
from optsched.cluster.remedies import TRY_LATER, remedy
from optsched.cluster.states import Outcome, Status, judge

# A job counts as stuck or forgotten only when this many polls in a row find it so.
_CONFIRMATIONS = 3
# About an hour at the default interval, which outlasts a restart of the controller.
_UNANSWERED_POLLS = 90
# A job whose node hangs stays COMPLETING until an administrator steps in. This is ten minutes.
_COMPLETING_POLLS = 15


def install() -> None:
    """Have `--executor slurm` use the executor below."""
    ExecutorPluginRegistry().get_plugin("slurm").executor = Executor
    job_environment.install()


@dataclass
class _Watch:
    """A submitted job, and for how long SLURM has said the same about it."""

    info: Any
    status: Status | None = None
    polls: int = 0
    since: float = 0.0

    def see(self, status: Status | None) -> None:
        if status != self.status or not self.polls:
            self.status, self.polls, self.since = status, 0, time.monotonic()
        self.polls += 1


class Executor(plugin.Executor):
    """Follows each job with `squeue`, then `sacct`, then a file that its command leaves."""

    def __init__(self, workflow: Any, logger: Any) -> None:
        # The base class starts the thread that polls, so these come first.
        self._stopping = threading.Event()
        self._watched: dict[str, _Watch] = {}
        self._continued: Counter[Any] = Counter()
        self._postponed: deque[Any] = deque()
        self._refusals: Counter[Any] = Counter()
        self._last_logs: dict[Any, list[str]] = {}
        self._said: set[str] = set()
        self._routed_away = False
        self._unanswered = 0
        self._last_quiet = datetime.now()
        # By rule, the most minutes that the site allows. The gate finds them out.
        self.time_limits: dict[str, float] = {}
        super().__init__(workflow, logger)
        self._fallback_partition = ""
        plugin.set_gres_string = self._own_options

    # ---- Submitting ----

    def request(self, job: Any, name: str) -> str:
        """The sbatch command that `run_job` would give, without its work, log and comment.

        Args:
            job: Snakemake's job.
            name: The name to give it in the queue.
        """
        parameters = {
            "run_uuid": name,
            "slurm_logfile": "/dev/null",
            "comment_str": "",
            "account": next(self.get_account_arg(job)),
            "partition": self.get_partition_arg(job),
            "workdir": self.workflow.workdir_init,
        }
        settings = self.workflow.executor_settings
        return get_submit_command(job, parameters, settings, self._failed_nodes) + (
            self._own_options(job)
        )

    def get_account_arg(self, job: Any) -> Iterator[str]:
        """Without an account, SLURM charges the user's default one. It also judges the name."""
        accounts = str(job.resources.get("slurm_account") or "").replace(",", " ").split()
        yield f" -A {shlex.quote(accounts[0])}" if accounts else ""

    def _own_options(self, job: Any) -> str:
        options = requests.own_options(job.resources)
        # A retry, or a speed measured since the gate, may ask for more than the gate saw.
        if self._overrun(job) > 1:
            limit = int(self.time_limits[job.name])
            self._say_once(job.name, f"Jobs of {job.name} get the site's limit, {limit} minutes.")
            options.append(f"--time={limit}")
        return f" {shlex.join(options)}"

    def _overrun(self, job: Any) -> float:
        """The time that a job wants, as a multiple of what the site allows."""
        return requests.amount(job, "runtime") / self.time_limits.get(job.name, math.inf)

    def get_job_exec_suffix(self, job: Any) -> str:
        """Leave a receipt of success, for when neither `squeue` nor `sacct` remembers the job."""
        if self.array_jobs:  # The plugin appends options to the command of an array.
            return ""
        return f"touch {shlex.quote(str(self._receipt(job)))}"

    def _receipt(self, job: Any) -> Path:
        return Path(self.tmpdir, f"{job.jobid}.{job.attempt}.succeeded")

    def run_jobs(self, jobs: list[Any]) -> None:
        """Submit the jobs."""
        end_on_sigterm()
        _ = self.tmpdir  # It is made on first use, and the threads that submit would make two.
        super().run_jobs(jobs)

    def report_job_submission(self, job_info: Any, register_job: bool = True) -> None:
        """Start to follow a job."""
        self._watched[job_info.external_jobid] = _Watch(job_info)
        super().report_job_submission(job_info, register_job)

    def report_job_error(self, job_info: Any, msg: str | None = None, **details: Any) -> None:
        """Report a failure. If sbatch refused the job, try later, or name the setting to change."""
        if msg and job_info.external_jobid is None:
            refusal, job = msg.partition("sbatch call:")[0], job_info.job
            self._refusals[job] += 1
            # While jobs of ours are queued, their end will make room.
            hope = self._watched or self._refusals[job] < _CONFIRMATIONS
            if hope and (passing := TRY_LATER.search(refusal)):
                self._say_once(passing[0], f"{refusal.strip()} Trying again at each poll.")
                self._postponed.append(job)
                return
            msg = f"{remedy(refusal, job)} {msg}".lstrip()
        super().report_job_error(job_info, msg, **details)

    # ---- Polling ----

    async def sleep(self) -> None:
        """Wait for the next poll, or for the workflow's end."""
        seconds = self.workflow.executor_settings.init_seconds_before_status_checks
        self._stopping.wait(seconds)  # Nothing else runs in this thread's event loop.

    async def check_active_jobs(self, active_jobs: list[Any]) -> AsyncIterator[Any]:
        """Report the jobs that are over, and yield the others."""
        began = datetime.now()
        watches = [self._watched[info.external_jobid] for info in active_jobs]
        if watches:
            self._poll(watches)
        for watch in watches:
            if self._stopping.is_set() or not self._settle(watch):
                yield watch.info
            else:
                del self._watched[watch.info.external_jobid]
        if not self._unanswered and all(watch.status for watch in watches):
            self._last_quiet = began
        for _ in range(len(self._postponed)):
            self._submit_again(self._postponed.popleft())

    def _submit_again(self, job: Any) -> None:
        with suppress(RuntimeError):  # The workflow is ending.
            self._job_submission_executor.submit(self.run_job, job)

    @property
    def _everywhere(self) -> bool:
        """Whether jobs run on other clusters than the login node's."""
        return self._routed_away or bool(self._submitted_job_clusters)

    def _poll(self, watches: list[_Watch]) -> None:
        silence = None
        try:
            found = queries.queued(self.run_uuid, self._everywhere)
        except SlurmError as error:
            found, silence = {}, error
        if missing := {watch.info.external_jobid for watch in watches} - set(found):
            found |= self._look_up(missing)
        for watch in watches:
            status = found.get(watch.info.external_jobid)
            if status or not silence:
                watch.see(status)
        self._unanswered = self._unanswered + 1 if silence else 0
        if self._unanswered == 1:
            self.logger.warning(f"squeue does not answer ({silence}); asking again.")
        if self._unanswered >= _UNANSWERED_POLLS:
            jobs = ", ".join(f"{job} (log: {_log(w)})" for job, w in self._watched.copy().items())
            raise WorkflowError(
                f"squeue has not answered {self._unanswered} times in a row ({silence}). These "
                f"SLURM jobs may still be running: {jobs}. Run the same command when it is back."
            )

    def _look_up(self, jobs: set[str]) -> dict[str, Status]:
        """Jobs that are not in the queue. Accounting says RUNNING of one whose end it missed."""
        found = {}
        with suppress(SlurmError):
            records = queries.accounted(self.run_uuid, self._last_quiet)
            active = {job for job, status in records.items() if judge(status)[0] == Outcome.WAIT}
            found = {job: records[job] for job in (jobs & records.keys()) - active}
            if jobs & active and not self._everywhere:
                # Some sites send a job to another cluster by themselves.
                elsewhere = queries.queued(self.run_uuid, everywhere=True)
                self._routed_away = bool(jobs & elsewhere.keys())
                found |= elsewhere
        return found

    def _settle(self, watch: _Watch) -> bool:
        """Act on what SLURM said about a job, and return whether that job is over."""
        if watch.status is None:
            return self._settle_by_receipt(watch, "left the queue unfinished")
        if watch.status.state == "COMPLETING" and watch.polls >= _COMPLETING_POLLS:
            return self._settle_by_receipt(watch, "is stuck as COMPLETING, unfinished")
        outcome, advice = self._judge(watch, watch.status)
        if outcome == Outcome.SUCCEEDED:
            self._succeed(watch)
        elif outcome == Outcome.ENDED:
            if not (watch.status.state == "TIMEOUT" and self._continue(watch)):
                self._fail(watch, f"ended as {watch.status}", advice or _missing_log(watch))
        elif outcome == Outcome.STUCK and watch.polls >= _CONFIRMATIONS:
            self._withdraw(watch)
            self._fail(watch, f"was cancelled, as it would stay {watch.status}", advice)
        else:
            if outcome == Outcome.WAIT and advice:
                self._say_once(str(watch.status), f"{_name(watch)} is {watch.status}. {advice}")
            return False
        return True

    def _judge(self, watch: _Watch, status: Status) -> tuple[Outcome, str]:
        """As `judge`, with the remedy for this job, and the site's numbers where they decide."""
        job, (outcome, advice) = watch.info.job, judge(status)
        if outcome == Outcome.STUCK:
            return outcome, advice or remedy(status.reason, job)
        if not status.waits_for_a_shared_cap:
            return outcome, advice
        if watch.polls != _CONFIRMATIONS:  # The site is asked once.
            return outcome, ""
        found = limits.limits_of(self.run_uuid, watch.info.external_jobid, requests.cluster(job))
        if broken := limits.first_broken(found):
            return Outcome.STUCK, broken.explain(job)
        return outcome, (
            "Waiting for jobs under the same limit to end. If there are none, it will not start: "
            f"{remedy(status.reason, job)}"
        )

    def _settle_by_receipt(self, watch: _Watch, event: str) -> bool:
        """For a job whose end SLURM does not give."""
        if watch.polls and self._receipt(watch.info.job).exists():
            self._succeed(watch)
            return True
        # A shared file system may take this long to show the receipt.
        patience = self.workflow.execution_settings.latency_wait
        if watch.polls < _CONFIRMATIONS or time.monotonic() - watch.since < patience:
            return False
        self._withdraw(watch)
        self._fail(watch, event, "SLURM does not say how it ended.")
        return True

    def _continue(self, watch: _Watch) -> bool:
        """Work that is longer than the site's time limit goes on without using up a retry."""
        job = watch.info.job
        self._continued[job] += 1
        planned = job.resources.get("allocations")
        if not planned or self._continued[job] >= planned * max(self._overrun(job), 1):
            return False
        self.logger.info(f"{_name(watch)} reached the time limit, as planned, and goes on anew.")
        self._submit_again(job)
        return True

    def _say_once(self, topic: str, message: str) -> None:
        """Fifty jobs that wait for one reason get one line."""
        if topic not in self._said:
            self._said.add(topic)
            self.logger.warning(message)

    def _succeed(self, watch: _Watch) -> None:
        if not self.workflow.executor_settings.keep_successful_logs:
            with suppress(OSError):
                _log(watch).unlink()
        if watch.info.job.resources.get("show_log"):
            for log in watch.info.job.log:
                with suppress(OSError):
                    self.logger.warning(Path(log).read_text(errors="replace"))
        self.report_job_success(watch.info)

    def _fail(self, watch: _Watch, event: str, advice: str) -> None:
        message = f"{_name(watch)} {event}. {advice}".rstrip()
        logs = self._last_logs[watch.info.job] = [str(_log(watch))]
        self.report_job_error(watch.info, f"{message} ", aux_logs=logs)

    def _withdraw(self, watch: _Watch) -> None:
        """So that SLURM cannot start the job beside its retry."""
        with suppress(SlurmError):
            queries.cancel(self.run_uuid, self._everywhere, watch.info.external_jobid)

    # ---- Ending ----

    def cancel(self) -> None:
        """Cancel every job of this workflow, on the cluster and on the login node."""
        self._stopping.set()
        self._job_submission_executor.shutdown(wait=True, cancel_futures=True)
        try:
            if jobs := list(self._watched):
                with suppress(SlurmError):  # Some may have just ended.
                    queries.cancel(self.run_uuid, self._everywhere, *jobs)
            # Ctrl-C can stop sbatch after it has submitted a job and before it gives the id.
            queries.cancel(self.run_uuid, self._everywhere)
        except SlurmError as error:
            self.logger.error(f"Jobs may be left ({error}); run: scancel --name={self.run_uuid}")
        # SIGTERM, unlike Ctrl-C, does not reach downloads and other work on the login node.
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.terminate()
        self.shutdown()

    def shutdown(self) -> None:
        """Stop polling at once, and list the failures, which may lie hours back in the output."""
        self._stopping.set()
        super().shutdown()
        for job in sorted(self.workflow.scheduler.failed, key=_title):
            logs = [*map(str, job.log), *self._last_logs.get(job, [])]
            self.logger.error(f"Failed: {_title(job)} (log: {', '.join(logs)}){_last_error(logs)}")


def end_on_sigterm() -> None:
    """Make SIGTERM act as Ctrl-C does. Snakemake's own handler would wait for the whole queue."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)


def _title(job: Any) -> str:
    return " ".join([job.name, *map(str, getattr(job, "wildcards", ()))])


def _name(watch: _Watch) -> str:
    return f"SLURM job {watch.info.external_jobid} ({_title(watch.info.job)})"


def _last_error(logs: list[str]) -> str:
    """The sentence with which the job itself gave up, on a line of its own."""
    with suppress(OSError, IndexError):
        lines = Path(logs[0]).read_text(errors="replace").splitlines()
        return "\n    " + [line for line in lines if line.startswith("Error: ")][-1]
    return ""


def _log(watch: _Watch) -> Path:
    return Path(watch.info.aux["slurm_logfile"])


def _missing_log(watch: _Watch) -> str:
    if _log(watch).exists():
        return ""
    return (
        "SLURM left no log, so its node may be unable to write to this folder; "
        "work in one that the compute nodes share."
    )
