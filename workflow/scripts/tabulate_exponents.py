import json

from optsched.claims.table1 import exponent_table
from optsched.config.load import load_config
from optsched.files.frames import read_frame, write_table
from optsched.files.logs import job_log
from optsched.files.results import provenance

with job_log(snakemake.log[0]):
    theory = load_config(snakemake.config).theory
    studies = {name: read_frame(path) for name, path in snakemake.input.items()}
    header = provenance("table", json.loads(theory.model_dump_json(include=set(studies))))
    write_table(exponent_table(studies, theory), snakemake.output[0].removesuffix(".csv"), header)
