import json

from optsched.claims.table import claims_table
from optsched.config.load import load_config
from optsched.files.frames import read_frame, write_table
from optsched.files.logs import job_log
from optsched.files.results import provenance

with job_log(snakemake.log[0]):
    theory = load_config(snakemake.config).theory
    paths = dict(snakemake.input.items())
    experiments = [read_frame(path) for path in paths.pop("experiments")]
    studies = {name: read_frame(path) for name, path in paths.items()}
    header = provenance(
        "table", json.loads(theory.model_dump_json(include={*studies, "tolerances"}))
    )
    table = claims_table(studies, theory, experiments)
    write_table(table, snakemake.output[0].removesuffix(".csv"), header)
