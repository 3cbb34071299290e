"""Running the workflow on SLURM. These modules serve the workflow's rules, and are not public.

| module | job |
| --- | --- |
| `requests` | The site's settings, as the resources and options of a job |
| `environment` | The training environment: its Python, its torch, and the lines that precede it |
| `preflight` | The short job that checks a node and measures the trainers |
| `gate` | Tries out each request, and makes every other job wait for the preflight |
| `queries`, `states` | What SLURM says about a job, and what follows from it |
| `limits`, `remedies` | The site's limits on a job, and what to change when it is over one |
| `job_environment` | Keeps `SLURM_CONF` in a job's environment, and that environment out of logs |
| `executor` | The SLURM plugin's executor, with those states and with signals that end it |
"""
