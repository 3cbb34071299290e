from pathlib import Path

from optsched.files.frames import read_frame, write_table
from optsched.files.results import read_json

(claims,) = snakemake.input
header = read_json(f"{claims}.json", "table")
write_table(read_frame(claims), Path(snakemake.output[0]).with_suffix(""), header)
