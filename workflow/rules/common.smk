from snakemake.exceptions import WorkflowError

from optsched.config.load import load_config
from optsched.errors import InputError
from optsched.files.fingerprint import fingerprint

try:
    settings = load_config(config)
except InputError as error:
    raise WorkflowError(str(error)) from None
