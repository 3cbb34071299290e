from snakemake.utils import min_version

min_version("9.0")


configfile: "config.yaml"


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/theory.smk"
include: "workflow/rules/experiments.smk"
include: "workflow/rules/halves.smk"
include: "workflow/rules/tables.smk"
include: "workflow/rules/closed_loop.smk"
include: "workflow/rules/preflight.smk"
include: "workflow/rules/cluster.smk"


# Snakemake takes no default target from an included file by itself. The Snakefile that
# `optsched init` writes includes this one, and so reads DEFAULT_TARGET too.
DEFAULT_TARGET = "everything" if ON_CLUSTER else "theory"
workflow.default_target = DEFAULT_TARGET
