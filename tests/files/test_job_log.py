import subprocess
import sys

JOB = """
import sys, warnings
from optsched.files.logs import job_log
with job_log(sys.argv[1]):
    for number in range(3):
        warnings.warn(f"Doubt {number}.")
"""


def test_a_jobs_warnings_all_reach_its_log_and_take_one_line_of_the_terminal(tmp_path):
    log = tmp_path / "job.log"
    done = subprocess.run([sys.executable, "-c", JOB, log], capture_output=True, text=True)
    assert done.stderr == f"Warning: Doubt 0. 2 more are in {log}.\n"
    assert all(f"Warning: Doubt {number}." in log.read_text() for number in range(3))
