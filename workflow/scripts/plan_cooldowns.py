from optsched.studies.cooldown_trial import parse_trial
from optsched.studies.cooldowns import plan_cooldowns

plan_cooldowns(parse_trial(snakemake.params.trial), snakemake.input[0], snakemake.output[0])
