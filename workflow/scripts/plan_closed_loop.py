import sys
from pathlib import Path

from optsched.files.results import read_json
from optsched.forecast import fit

sys.stderr = Path(snakemake.log[0]).open("w", buffering=1)  # noqa: SIM115
model = fit(read_json(snakemake.input[0], "closed_loop")["logs"])
plan = model.recommend(snakemake.params.steps, warmup=snakemake.params.warmup)
model.save(snakemake.output.fit)
plan.save(snakemake.output.schedule)
