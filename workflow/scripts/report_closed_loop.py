from pathlib import Path

import pandas as pd

from optsched.figures.closed_loop import draw
from optsched.figures.style import save
from optsched.files.frames import write_frame, write_table
from optsched.files.results import provenance
from optsched.forecast.closed_loop import outcome, plotted

inputs = snakemake.input
trials = list(zip(snakemake.params.models, inputs.fits, inputs.schedules, inputs.runs, strict=True))
table = pd.DataFrame([row for trial in trials for row in outcome(*trial)])
points = pd.DataFrame([row for trial in trials for row in plotted(*trial)])
header = provenance("table", snakemake.params.settings, data="; ".join(points["data"].unique()))
write_table(table, Path(snakemake.output.table).with_suffix(""), header)
write_frame(points, snakemake.output.csv, header)
save(draw(points, snakemake.params.own), snakemake.output.pdf, snakemake.output.png)
