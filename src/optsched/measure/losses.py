"""From a batch to a network's outputs and its loss, for torch's conventions and Transformers'."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from optsched.errors import InputError, check_choice

Loss = Callable[[Tensor, Any], Tensor]
_IGNORED = -100


def cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """The mean over the targets that are not −100. Classes lie on the last axis, or the second."""
    classes = logits.shape[-1]
    if targets.is_floating_point() and targets.shape == logits.shape and classes > 1:
        return functional.cross_entropy(logits.reshape(-1, classes), targets.reshape(-1, classes))
    if targets.is_floating_point() or logits.ndim < 2 or classes == 1:
        raise InputError(
            "Cross-entropy needs a logit for each class, and whole numbers or probabilities as "
            "targets; for a single logit, pass torch.nn.BCEWithLogitsLoss() as the loss."
        )
    if targets.shape != logits.shape[:-1] and targets.shape == logits[:, 0].shape:
        return functional.cross_entropy(logits, targets.long())
    if targets.numel() * classes != logits.numel():
        raise _mismatch(logits, targets)
    return functional.cross_entropy(logits.reshape(-1, classes), targets.flatten().long())


def squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    """torch's `mse_loss`: the mean over examples and outputs, with no factor of a half."""
    if outputs.squeeze().shape != targets.squeeze().shape:
        raise _mismatch(outputs, targets)
    return functional.mse_loss(outputs, targets.reshape(outputs.shape).to(outputs.dtype))


_NAMED = {"cross_entropy": cross_entropy, "squared_error": squared_error, "mse": squared_error}


class Objective:
    """A network and its loss. The `sample` batch shows which conventions they follow."""

    def __init__(self, network: nn.Module, loss: str | Loss, sample: Any) -> None:
        self._network = network
        self._loss = loss if callable(loss) else _NAMED[check_choice("loss", loss, _NAMED)]
        # Such a model makes its decoder's inputs from the labels.
        self._needs_labels = getattr(getattr(network, "config", None), "is_encoder_decoder", False)
        self._shifts = False
        inputs, targets = _split(sample)
        with torch.no_grad():
            result = self._call(inputs, targets, isinstance(sample, Mapping) or self._needs_labels)
            outputs, own = _outputs(result), _field(result, "loss")
            if self._loss is cross_entropy and result is not outputs and not self._needs_labels:
                self._shifts = _labels_are_the_inputs(inputs, targets, outputs)
            found = float(self.loss(outputs, sample))
        if own is not None and abs(found - float(own)) > 1e-3 * abs(found):
            raise InputError(
                f"The model's own loss is {float(own):.5g} on the first batch, and `loss` gives "
                f"{found:.5g}; name the loss that it trains with, or pass it as a function."
            )

    def outputs(self, batch: Any) -> Tensor:
        """The logits, or other predictions."""
        return _outputs(self._call(*_split(batch), self._needs_labels))

    def loss(self, outputs: Tensor, batch: Any) -> Tensor:
        """The loss of `outputs`, which were made from `batch`."""
        targets = _split(batch)[1]
        if self._shifts:
            targets = functional.pad(targets[:, 1:], (0, 1), value=_IGNORED)
        loss = self._loss(outputs, targets)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise InputError("`loss` must return one number for a batch, as a tensor.")
        return loss

    def _call(self, inputs: Any, targets: Any, with_labels: bool) -> Any:
        labels = {"labels": targets} if with_labels else {}
        if isinstance(inputs, Mapping):
            return self._network(**{**inputs, **labels})
        return self._network(*(inputs if isinstance(inputs, list) else [inputs]), **labels)


def _split(batch: Any) -> tuple[Any, Any]:
    if isinstance(batch, Mapping) and "labels" in batch:
        return {key: value for key, value in batch.items() if key != "labels"}, batch["labels"]
    if isinstance(batch, list) and len(batch) == 2 and isinstance(batch[1], Tensor):
        return batch[0], batch[1]
    raise InputError(
        "Each batch must be a pair of tensors (inputs, targets), or a dictionary of a model's "
        "arguments with its 'labels'."
    )


def _field(result: Any, name: str) -> Any:
    return result.get(name) if isinstance(result, Mapping) else getattr(result, name, None)


def _outputs(result: Any) -> Tensor:
    if isinstance(result, Tensor):
        return result
    if isinstance(logits := _field(result, "logits"), Tensor):
        return logits
    if isinstance(result, tuple | list):  # Such as (logits, None), or (loss, logits).
        for part in result:
            if isinstance(part, Tensor) and part.ndim:
                return part
    raise InputError(
        f"The network must return a tensor, or something with logits, not {type(result).__name__}."
    )


def _labels_are_the_inputs(inputs: Any, targets: Tensor, logits: Tensor) -> bool:
    """A causal model of Transformers takes its own tokens as labels, and shifts them itself."""
    tokens = inputs.get("input_ids") if isinstance(inputs, Mapping) else inputs
    if not isinstance(tokens, Tensor) or not tokens.shape == targets.shape == logits.shape[:-1]:
        return False
    return tokens.ndim == 2 and bool(((tokens == targets) | (targets == _IGNORED)).all())


def _mismatch(outputs: Tensor, targets: Tensor) -> InputError:
    return InputError(
        f"The network's outputs have the shape {tuple(outputs.shape)}, which does not fit targets "
        f"of the shape {tuple(targets.shape)}."
    )
