"""One short job that checks a node and measures the trainers, before anything is spent.

`request` runs with Snakemake, and describes the job. The rest runs in the training environment:
`job` goes through the `checks`, and then starts a `trial` of each trainer.
"""
