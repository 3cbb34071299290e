# The pins of theory.txt, for conda. Keep the two lists equal.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - casadi==3.8.2
      - matplotlib==3.11.2
      - numba==0.68.1
      - numpy==2.4.6
      - pandas==3.1.2
      - pydantic==2.14.4
      - scipy==1.17.1
      - snakemake==9.27.2
      - snakemake-executor-plugin-slurm==2.8.0
      - typer==0.29.5
