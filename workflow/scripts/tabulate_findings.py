import json

import pandas as pd

from optsched.claims.findings import findings_table
from optsched.config.load import load_config
from optsched.files.frames import read_frame, write_table
from optsched.files.logs import job_log
from optsched.files.results import provenance

with job_log(snakemake.log[0]):
    theory = load_config(snakemake.config).theory
    studies = {name: pd.concat(map(read_frame, paths)) for name, paths in snakemake.input.items()}
    parameters = json.loads(theory.model_dump_json(include={*studies, "tolerances"}))
    table = findings_table(studies, theory)
    write_table(table, snakemake.output[0].removesuffix(".csv"), provenance("table", parameters))
