import sys
from pathlib import Path

from optsched.cluster.environment import build
from optsched.config.load import load_config
from optsched.errors import InputError

log = Path(snakemake.log[0])
print(f"Installing the training environment (7 GB); pip reports to {log}", file=sys.stderr)
try:
    pins = Path(snakemake.params.pins)
    build(load_config(snakemake.config), pins, snakemake.params.setup, log)
except InputError as error:
    raise SystemExit(f"Error: {error}") from None
