from pathlib import Path

from optsched.config.load import load_config
from optsched.files.frames import write_table
from optsched.files.results import provenance
from optsched.studies.cooldown_cost import show_cooldown_cost
from optsched.training.jobs.budget import memory_warning, plan, show_plan, totals
from optsched.training.jobs.floorless import show_floorless_cost, with_floorless_cost
from optsched.training.runs.sweep import MODELS, Experiment

config, scale = load_config(snakemake.config), snakemake.params.scale
experiments = [Experiment(config, scale, model) for model in MODELS]
table = plan(experiments)
header = provenance("table", {"scale": scale})
write_table(with_floorless_cost(table, experiments), "results/tables/plan", header)
write_table(totals(table), "results/tables/plan_totals", header)
remarks = [*map(show_floorless_cost, experiments), *map(memory_warning, experiments)]
shown = "\n".join([show_plan(table), show_cooldown_cost(experiments), *filter(None, remarks)])
Path(snakemake.log[0]).write_text(shown + "\n")
print(shown)
