import sys

from snakemake.exceptions import WorkflowError

from optsched.config.load import load_config
from optsched.errors import InputError
from optsched.files.fingerprint import fingerprint
from optsched.files.interpreter import shell_safe_python

# Snakemake starts scripts and cluster jobs with sys.executable, and does not quote it.
sys.executable = shell_safe_python(".snakemake")

try:
    settings = load_config(config)
except InputError as error:
    raise WorkflowError(str(error)) from None


def entry(name, without=None):
    """One entry of the theory's config as text, so that Snakemake sees when it changes."""
    return getattr(settings.theory, name).model_dump_json(exclude={without})
