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


ENTRIES = settings.entries()


def entry(name, without=()):
    """One entry of the theory's config as text, so that Snakemake sees when it changes."""
    return ENTRIES[name].section.model_dump_json(exclude=set(without))
