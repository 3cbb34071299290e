"""What a run's settings come to: its size, batch, weight decay, optimizer and schedule."""

import math
import re

from optsched.logs.settings.statements import Finding, Settings, shown

NOT_STATED = "not stated"
TOKENS, SEQUENCES = "tokens", "sequences"
_SIZE = (
    "parameters num_parameters n_parameters num_params n_params nparams total_params "
    "total_parameters total_num_params model_params model_parameters param_count parameter_count "
    "number_of_parameters number_of_params total_number_of_parameters params.total"
)
_TRAINED = "number_of_trainable_parameters trainable_params trainable_parameters"
_INNER_SIZE = "non_embedding_parameters non_embedding_params number_of_non_embedding_parameters"
_TOKENS = (
    "tokens_per_update tokens_per_step tokens_per_iter tokens_per_iteration tokens_per_batch "
    "batch_tokens train_batch_tokens batch_size_tokens batch_size_in_tokens global_batch_tokens"
)
_WHOLE = (
    "global_batch_size global_train_batch_size total_train_batch_size effective_batch_size "
    "total_batch_size"
)
_SHARE = (
    "per_device_train_batch_size per_device_batch_size per_gpu_train_batch_size per_gpu_batch_size "
    "batch_size_per_gpu batch_size_per_device micro_batch_size local_batch_size device_batch_size "
    "train_micro_batch_size_per_gpu"
)
_PLAIN = "batch_size train_batch_size batchsize bs"
ACCUMULATION = (
    "gradient_accumulation_steps grad_accum_steps grad_accumulation_steps accumulate_grad_batches "
    "accumulation_steps accum_steps grad_accum grad_acc_steps gradient_accumulation accum_iter"
)
_DEVICES = "world_size num_processes num_gpus n_gpus ngpus num_devices devices gpus nproc_per_node"
_SPLIT_MODEL = r"(tensor|pipeline|context|model)_(model_)?parallel(ism)?(_size|_degree)?$"
_LENGTHS = (
    "seq_len seq_length sequence_length sequence_len seqlen block_size context_length "
    "train_seq_len",
    "max_seq_len max_seq_length max_sequence_length",
)
_OPTIMIZER = (
    "optimizer optim opt opt_name optimizer_name optimizer_type optimizer.name optim.name "
    "optimizer.type optimizer._target_ optimizer.class_path optimizer_class"
)
_OPTIMIZERS = re.compile(
    r"adamw|adamax|adafactor|adagrad|adadelta|[nr]adam|adam|rmsprop|sgd|lion|muon|lamb(?!da)|lars"
    r"|shampoo|soap|sophia"
)
_FAMILY = (
    "schedule lr_schedule lr_scheduler lr_scheduler_type lr_decay_style scheduler scheduler.name "
    "lr_scheduler.name scheduler_type"
)
_FAMILIES = {
    "cosine": r"cosine(_with_(warmup|min_lr))?",
    "linear": r"linear(_with_warmup)?",
    "constant": r"constant(_with_warmup)?",
    "wsd": r"wsd|warmup_stable_decay",
}
_SMALLEST_MODEL, _MOST_SEQUENCES = 1000, 2**15


def size(settings: Settings) -> Finding:
    if reason := settings.unknowable.get("parameters"):
        return Finding(None, reason)
    is_adapted = any(
        x not in ("false", 0) for x in settings.values(r"(^|[._])(lora|peft)").values()
    )
    found = settings.first(_SIZE, "" if is_adapted else _TRAINED, _INNER_SIZE, "rounded_parameters")
    return _checked(found, _SMALLEST_MODEL, 1e15)


def batch(settings: Settings) -> tuple[Finding, str]:
    """What one update sees, and whether that is in tokens or in sequences."""
    tokens, length = settings.find(_TOKENS), _checked(settings.first(*_LENGTHS), 1, 1e9)
    sequences = _sequences(settings)
    if reason := settings.unknowable.get("batch"):
        return Finding(None, reason), TOKENS
    if tokens.source:
        return _checked(tokens, 1, 1e15), TOKENS
    if (
        sequences
        and sequences.number >= _MOST_SEQUENCES
        and not sequences.number % (length.number if length else 1)
    ):
        return Finding(None, f"{sequences.source} may be tokens or sequences"), TOKENS
    if not sequences or not length:
        return sequences, SEQUENCES
    return Finding(
        sequences.number * length.number, f"{sequences.source} × {length.source}"
    ), TOKENS


def _sequences(settings: Settings) -> Finding:
    whole, share, plain = (_checked(settings.find(k), 1, 1e15) for k in (_WHOLE, _SHARE, _PLAIN))
    accumulation, devices = settings.find(ACCUMULATION), settings.find(_DEVICES)
    nodes = settings.number("num_nodes nnodes", 1)
    if whole or (whole.source and " but " in whole.source):
        return whole
    if share and plain and plain.number > share.number:
        return plain  # The smaller is the part of it that is computed at once.
    one = share if share.source else plain
    if not one:
        return one
    if accumulation.source and not accumulation.number >= 1:
        return Finding(None, f"the accumulation is unclear: {accumulation.source}")
    factors = [one, *filter(None, [accumulation])]
    is_split = any(x != 1 for x in settings.values(_SPLIT_MODEL).values())
    if share and devices.number >= 1 and not is_split and (nodes == 1 or "world" in devices.source):
        factors.append(devices)
    elif share:
        return Finding(None, f"{one.source} is one device's share, and the devices are not known")
    elif (devices.source and devices.number != 1) or nodes != 1 or _is_distributed(settings):
        return Finding(None, f"{one.source} may be one device's share, or the whole batch")
    source = " × ".join(factor.source for factor in factors)
    doubt = "" if devices else " (taken as one device's, with no other)"
    return Finding(math.prod(factor.number for factor in factors), source + doubt)


def _is_distributed(settings: Settings) -> bool:
    signs = settings.values(
        r"(^|\.)(ddp|fsdp|distributed|deepspeed|strategy|multi_gpu|several_ranks)$"
    )
    return any(value not in ("false", 0, "single_device") for value in signs.values())


def weight_decay(settings: Settings) -> Finding:
    return _checked(
        settings.find("weight_decay wd adam_weight_decay opt_adamw_weight_decay"), 0, 100
    )


def optimizer(settings: Settings) -> Finding:
    found = settings.find(_OPTIMIZER)
    if not isinstance(found.value, str):
        return Finding(None, "" if found else found.source)
    name = found.value.lower().strip("<>' ").rpartition(".")[2].partition(":")[0]
    # Only what tells how it is computed is dropped: "schedule_free_adamw" is not AdamW.
    core = re.sub(
        r"fused|torch|hf|apex|paged|distributed|deepspeedcpu|foreach|32bit|[\W_]", "", name
    )
    return Finding(core if _OPTIMIZERS.fullmatch(core) else name[:40], found.source)


def schedule(settings: Settings) -> dict[str, Finding]:
    """The schedule that was planned, under the names of a table's columns."""
    total = settings.find(
        "lr_decay_iters lr_decay_steps max_steps max_iters train_iters total_steps "
        "num_iterations train_steps training.steps iterations"
    )
    total = _checked(settings.first("schedule_steps") or total, 1, 1e9)
    peak = _checked(settings.first("peak_lr max_lr", "learning_rate lr base_lr"), 1e-12, 100)
    warmup = _checked(
        settings.find(
            "warmup warmup_steps warmup_iters warmup_iterations num_warmup_steps "
            "lr_warmup_iters lr_warmup_steps"
        ),
        0,
        1e9,
    )
    share = settings.find("warmup_ratio warmup_fraction warmup_frac lr_warmup_fraction")
    if 0 < warmup.number < 1:
        share, warmup = warmup, Finding(None, "")
    if not warmup.value and 0 < share.number < 1:
        warmup = _product(share, total, whole=True)
    floor = _checked(
        settings.find("min_lr lr_min final_lr end_lr lr_end min_learning_rate"), 0, 100
    )
    ratio = settings.find(
        "min_lr_ratio min_lr_rate min_lr_factor final_lr_frac final_lr_fraction alpha_f"
    )
    family = settings.find(_FAMILY)
    spelt = str(family.value).lower().rpartition(".")[2].partition(":")[0]
    name = next((name for name, form in _FAMILIES.items() if re.fullmatch(form, spelt)), None)
    if family and name is None:
        family = Finding(
            None, f"{family.source} is {shown(family.value)!r}, which no column can state"
        )
    if reason := settings.unknowable.get("schedule"):
        name, family = None, Finding(None, reason)
    return {
        "schedule": Finding(name, family.source),
        "peak_lr": peak,
        "warmup": warmup,
        "min_lr": floor if floor.source or not ratio else _product(ratio, peak, whole=False),
        "decay_fraction": _checked(
            settings.find("decay_fraction decay_ratio cooldown_frac warmdown_ratio"), 1e-9, 1
        ),
        "total_steps": total,
    }


def _product(share: Finding, of: Finding, *, whole: bool) -> Finding:
    if math.isnan(value := share.number * of.number):
        return Finding(None, f"{share.source} is a share of something that is not stated")
    value = math.ceil(value - 1e-9) if whole else float(f"{value:.12g}")
    return Finding(float(value), f"{share.source} × {of.source}")


def _checked(found: Finding, least: float, most: float) -> Finding:
    if not found or least <= found.number <= most:
        return found
    return Finding(None, f"{found.source} is {shown(found.value)[:40]!r}")
