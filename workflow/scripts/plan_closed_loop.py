import sys
from pathlib import Path

from optsched.forecast.reports import recommendation_record

from optsched.files.results import read_json
from optsched.forecast import fit, recommend, write_fit
from optsched.schedules import write_schedule

sys.stderr = Path(snakemake.log[0]).open("w", buffering=1)  # noqa: SIM115
model = fit(read_json(snakemake.input[0], "closed_loop")["logs"])
plan = recommend(model, snakemake.params.steps, warmup=snakemake.params.warmup)
write_fit(model, snakemake.output.fit)
write_schedule(plan.schedule, snakemake.output.schedule, recommendation_record(plan))
