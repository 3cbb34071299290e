# Lets plain `snakemake` run without --cores.
cores: all
# A killed job is started again, and a failed one shows its log.
rerun-incomplete: true
show-failed-logs: true
