# Lets plain `snakemake` run without --cores.
cores: all
