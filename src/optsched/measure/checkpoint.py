"""`at_checkpoint`: the one function of this package that needs torch."""

from collections.abc import Callable, Iterable
from typing import Any

from optsched.errors import check_count, check_number
from optsched.measure.measurement import Measurement


def at_checkpoint(
    network: Any,
    optimizer: Any,
    batches: Iterable[Any],
    loss: str | Callable[[Any, Any], Any] = "cross_entropy",
    *,
    accumulation: int = 1,
    max_grad_norm: float | None = None,
    budget: int = 2000,
    progress: bool = True,
) -> Measurement:
    """Measure a network's curvature and gradient noise, to forecast what a cooldown would gain.

    The network, the optimizer and the random state are left as they were.

    Args:
        network: A `torch.nn.Module`, on its own device and in the mode that it trains in.
        optimizer: Its SGD, Adam or AdamW, with the state that it has at this checkpoint.
        batches: Training batches: pairs (inputs, targets), or dictionaries with "labels" for a
            model of Transformers. Up to `budget` steps' worth are drawn.
        loss: "cross_entropy", "squared_error" (torch's `mse_loss`), or a function of the outputs
            and the targets that is positive, and convex in the outputs.
        accumulation: How many of `batches` make one update, over all devices.
        max_grad_norm: The norm to which training clips gradients, if it does.
        budget: The most that this may cost, in training steps. More sees further ahead.
        progress: Whether to report on standard error.

    Raises:
        InputError: The optimizer is of another kind, or the batches do not fit the network.
    """
    accumulation = check_count("accumulation", accumulation)
    budget = check_count("budget", budget, at_least=200, at_most=10**6)
    if max_grad_norm is not None:
        check_number("max_grad_norm", max_grad_norm, above=0)
    from optsched.measure.survey import survey

    return survey(network, optimizer, batches, loss, accumulation, max_grad_norm, budget, progress)
