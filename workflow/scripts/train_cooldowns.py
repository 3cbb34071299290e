"""Run in the training environment, as TRIAL measure CODE OUT or as TRIAL train PLANNED OUT."""

import sys

from optsched.studies.cooldown_runs import measure_checkpoints, train_cooldowns
from optsched.studies.cooldown_trial import parse_trial

trial, stage, *arguments = sys.argv[1:]
{"measure": measure_checkpoints, "train": train_cooldowns}[stage](parse_trial(trial), *arguments)
