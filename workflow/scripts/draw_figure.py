import json
from importlib import import_module

import pandas as pd

from optsched.config.load import load_config
from optsched.files.frames import read_frame
from optsched.files.logs import job_log

with job_log(snakemake.log[0]):
    kind, section = load_config(snakemake.config).entries()[snakemake.rule]
    table = pd.concat(map(read_frame, snakemake.input), ignore_index=True)
    drawing = import_module(f"optsched.figures.{kind}").draw(table, section)
    drawing.write(snakemake.output.png.removesuffix(".png"), json.loads(snakemake.params.section))
