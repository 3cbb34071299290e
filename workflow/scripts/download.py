from pathlib import Path

from optsched.errors import InputError
from optsched.training.data.download import download

target = Path(snakemake.output[0]).with_suffix("")
with open(snakemake.log[0], "w") as log:
    try:
        download(snakemake.params.url, target, snakemake.params.checksum, log=log)
    except InputError as error:
        print(error, file=log)
        raise SystemExit(str(error)) from None
