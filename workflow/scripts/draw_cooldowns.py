import pandas as pd

from optsched.figures.cooldowns import cooldowns, measured_peaks
from optsched.files.frames import read_frame
from optsched.studies.cooldown_trial import parse_trial
from optsched.studies.cooldowns import best_peaks, outcomes

inputs, figure = snakemake.input, snakemake.params.figure
trials = {model: parse_trial(text) for model, text in snakemake.params.trials.items()}
if figure == "cooldowns":
    tables = [outcomes(trial, inputs[model]) for model, trial in trials.items()]
    drawing = cooldowns(pd.concat(tables, ignore_index=True))
else:
    drawing = measured_peaks(best_peaks(trials["resnet"], inputs.resnet, read_frame(inputs.best)))
drawing.write(f"results/figures/{figure}", snakemake.params.settings)
