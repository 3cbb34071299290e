import json
from importlib import import_module

from optsched.config.load import load_config
from optsched.files.frames import write_frame
from optsched.files.logs import job_log
from optsched.files.results import provenance

with job_log(snakemake.log[0]):
    kind, section = load_config(snakemake.config).entries()[snakemake.wildcards.study]
    table = import_module(f"optsched.studies.{kind}").run(section)
    header = provenance("study", json.loads(snakemake.params.section))
    write_frame(table, snakemake.output[0], header)
