from optsched.config.load import load_config
from optsched.files.frames import write_frame
from optsched.files.results import provenance
from optsched.training.analysis.collect import collect
from optsched.training.analysis.optima import best_rates
from optsched.training.runs.sweep import Experiment

model, part = snakemake.wildcards.model, snakemake.wildcards.part
experiment = Experiment(load_config(snakemake.config), snakemake.params.scale, model)
points, curves, origin = collect(experiment, part)
for kind, table in {"points": points, "curves": curves, "best": best_rates(points)}.items():
    header = provenance(f"sweep_{kind}", experiment.sweep.model_dump(), **origin)
    write_frame(table.assign(part=part), snakemake.output[kind], header)
