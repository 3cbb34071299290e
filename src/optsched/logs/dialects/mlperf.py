"""MLPerf, which counts samples, and calls every held-out measure eval_accuracy."""

import numpy as np

from optsched.logs.formats.mllog import SCORED_BY_LOSS
from optsched.logs.log import UPDATES
from optsched.logs.reading import ASSUMED, STATED
from optsched.logs.source import MLLOG, Column, Source, merged

NAME = "MLPerf"
_ACCURACY = "eval_accuracy"
# That benchmark fixes its sequence length, and gives its tokens as epoch_num.
_GPT3_LENGTH = 2048


def recognises(source: Source) -> bool:
    return source.format == MLLOG


def explain(source: Source) -> None:
    benchmark, scores = source.settings.get("submission_benchmark"), source.columns.get(_ACCURACY)
    if scores and benchmark and SCORED_BY_LOSS.search(str(benchmark)):
        source.state("this benchmark's accuracy is a loss", held_out_loss=_ACCURACY)
    elif scores and not benchmark and scores.values[-1] < scores.values[0]:
        source.stated = source.stated.decide(ASSUMED, "it falls", held_out_loss=_ACCURACY)
    samples, batch = source.columns.get("samples_count"), source.number("global_batch_size")
    if benchmark == "gpt3" and (tokens := source.columns.pop("epoch_num", None)):
        samples = Column(tokens.rows, tokens.values / _GPT3_LENGTH)
    if samples and batch and batch > 0:
        step = source.columns.pop("step", None)
        # Some logs give their samples the name of step, in the events that have no other count.
        if step and step.values.max() > samples.values.max() / 2 and batch > 2:
            samples = merged([step, samples])
        source.put("update", Column(samples.rows, np.ceil(samples.values / batch)))
        source.state("its samples over its global_batch_size", step="update")
        source.counts("update", UPDATES, "the log states its batch", STATED)
    if (peak := source.number("opt_base_learning_rate")) and peak > 0:
        source.schedule = _schedule(source, peak)


def _schedule(source: Source, peak: float) -> dict:
    warmup = round(source.number("opt_learning_rate_warmup_steps") or 0)
    decay = source.number("opt_learning_rate_decay_steps")
    family = str(source.settings.get("opt_learning_rate_decay_schedule", "constant"))
    if "cosine" in family and decay:
        floor, total = source.number("opt_end_learning_rate"), warmup + round(decay)
        return {
            "schedule": "cosine",
            "peak_lr": peak,
            "warmup": warmup,
            "min_lr": floor,
            "total_steps": total,
        }
    if steps := source.number("opt_learning_rate_training_steps"):  # The benchmark of fine-tuning.
        warmup = round(steps * (source.number("opt_learning_rate_warmup_factor") or 0))
        return {"schedule": "cosine", "peak_lr": peak, "warmup": warmup, "total_steps": steps}
    return (
        {"schedule": "constant", "peak_lr": peak, "warmup": warmup} if family == "constant" else {}
    )
