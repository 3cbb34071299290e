from snakemake.utils import min_version

min_version("9.0")


configfile: "config.yaml"


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/theory.smk"
include: "workflow/rules/experiments.smk"
include: "workflow/rules/tables.smk"
include: "workflow/rules/closed_loop.smk"
include: "workflow/rules/cluster.smk"


# Snakemake takes no default target from an included file by itself.
workflow.default_target = "everything" if ON_CLUSTER else "theory"
