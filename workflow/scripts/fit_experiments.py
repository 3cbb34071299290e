from pathlib import Path

import pandas as pd

from optsched.claims.experiments import judge
from optsched.config.experiments import Tolerances
from optsched.files.frames import read_frame, write_frame, write_table
from optsched.files.results import provenance
from optsched.training.analysis.optima import scaling_laws

points, best = (pd.concat(map(read_frame, snakemake.input[kind])) for kind in ("points", "best"))
fits = scaling_laws(best)
tolerances = snakemake.params.tolerances
header = provenance("table", tolerances, data="; ".join(points["data"].unique()))
for name, table in {"best_rates": best.drop(columns="part"), "fits": fits}.items():
    write_table(table, Path(snakemake.output[name][0]).with_suffix(""), header)
claims = pd.DataFrame(judge(points, best, fits, Tolerances(**tolerances)))
declared = Path(snakemake.output.claims)
for path in (declared, declared.with_stem(f"{declared.stem}_latest")):
    write_frame(claims, path, header)
