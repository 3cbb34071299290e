import json
from importlib import import_module

from optsched.config.load import load_config
from optsched.config.theory import Pair
from optsched.files.frames import write_frame
from optsched.files.logs import job_log
from optsched.files.results import provenance

with job_log(snakemake.log[0]):
    pair = Pair(a=snakemake.wildcards.a, b=snakemake.wildcards.b)
    kind, section = load_config(snakemake.config).entries()[snakemake.wildcards.study]
    table = import_module(f"optsched.studies.{kind}").run(section, pair)
    header = provenance("study", json.loads(snakemake.params.section) | pair.model_dump())
    write_frame(table, snakemake.output[0], header)
