import json

from optsched.claims.laws import laws
from optsched.claims.limits import limits_table
from optsched.config.load import load_config
from optsched.files.frames import read_frame, write_table
from optsched.files.logs import job_log
from optsched.files.results import provenance

with job_log(snakemake.log[0]):
    theory = load_config(snakemake.config).theory
    studies = {name: read_frame(path) for name, path in snakemake.input.items()}
    parameters = json.loads(theory.model_dump_json(include={*studies, "tolerances"}))
    table = limits_table(laws(studies, theory))
    write_table(table, snakemake.output[0].removesuffix(".csv"), provenance("table", parameters))
