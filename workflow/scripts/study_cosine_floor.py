import json

from optsched.config.load import load_config
from optsched.files.frames import write_frame
from optsched.files.logs import job_log
from optsched.files.results import provenance
from optsched.studies.cosine_floor import run

with job_log(snakemake.log[0]):
    sweep = {"floors": snakemake.params.floors, "horizons": snakemake.params.horizons}
    table = run(load_config(snakemake.config).theory.fig2, **sweep)
    header = provenance("study", json.loads(snakemake.params.section) | sweep)
    write_frame(table, snakemake.output[0], header)
