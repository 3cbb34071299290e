from pathlib import Path

from optsched.config.load import load_config
from optsched.files.frames import write_table
from optsched.files.results import provenance
from optsched.training.jobs.budget import plan, show_plan, totals
from optsched.training.runs.sweep import MODELS, Experiment

config, scale = load_config(snakemake.config), snakemake.params.scale
table = plan([Experiment(config, scale, model) for model in MODELS])
header = provenance("table", {"scale": scale})
write_table(table, "results/tables/plan", header)
write_table(totals(table), "results/tables/plan_totals", header)
Path(snakemake.log[0]).write_text(show_plan(table) + "\n")
print(show_plan(table))
