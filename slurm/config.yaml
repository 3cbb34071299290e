# `snakemake --profile slurm`. Your site's account, partitions and GPU model belong under
# `cluster:` in ../config.yaml, not here. See docs/cluster.md.
executor: slurm
jobs: 50  # in the queue at once
local-cores: 4  # for downloads and figures, on the login node

default-resources:
  slurm_profile: 1  # tells the workflow to default to `everything`, at paper scale
  runtime: 60 * attempt
  mem_mb: 4000 * attempt

retries: 2  # each resumes from a checkpoint, and asks for more time and memory
keep-going: true
rerun-incomplete: true
slurm-requeue: true  # or Snakemake would wait for ever on a preempted job
latency-wait: 60  # for shared file systems
show-failed-logs: true
