import pandas as pd

from optsched.figures import experiments
from optsched.figures.style import save
from optsched.files.frames import read_frame, write_frame
from optsched.files.results import provenance

tables = {
    name: pd.concat([t for t in map(read_frame, paths) if not t.empty], ignore_index=True)
    for name, paths in snakemake.input.items()
}
figure, numbers = getattr(experiments, snakemake.params.figure)(**tables)
save(figure, snakemake.output.pdf, snakemake.output.png)
data = "; ".join(tables["best"]["data"].unique())
header = provenance("figure", {"tables": list(snakemake.input)}, data=data)
write_frame(numbers, snakemake.output.csv, header)
