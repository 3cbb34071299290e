"""The update rule, written once. Adding a control starts here.

A mode's state is its error Δ = w* − w, its velocity v, and the weighted sum A of its errors so far.
An update is linear in those and in the gradient g, so it is a small matrix that all modes share.
The kernels advance the second moments under any such matrix, and give the loss's derivatives by
its entries. They know nothing of the controls.
"""

import numpy as np

from optsched.files.jit import kernel
from optsched.model.registers import inlined
from optsched.schedules.schedule import Counts, Floats

# The controls in the order that `_change` takes them, each with the value at which it does nothing.
NEUTRAL = {"lr": 0.0, "beta": 1.0, "direct_lr": 0.0, "average_weight": 0.0}
ERROR, VELOCITY, AVERAGE, GRADIENT = range(4)

Triple = tuple[float, float, float]
Settings = tuple[float, float, float, float]


@kernel
def _change(
    settings: Settings, error: float, velocity: float, average: float, gradient: float
) -> Triple:
    """How one update changes the error, the velocity and the average.

    It must be linear in each control by itself. Working with changes keeps ηλ = 1e-18 from being
    rounded away.
    """
    lr, beta, direct_lr, average_weight = settings
    push = beta * (gradient - velocity)
    move = -lr * (velocity + push) - direct_lr * gradient
    return move, push, average_weight * (error + move)


@kernel
def _responses(settings: Settings) -> tuple[Triple, Triple, Triple, Triple]:
    """The changes that a unit of each state makes, and a unit of the gradient."""
    return (
        _change(settings, 1.0, 0.0, 0.0, 0.0),
        _change(settings, 0.0, 1.0, 0.0, 0.0),
        _change(settings, 0.0, 0.0, 1.0, 0.0),
        _change(settings, 0.0, 0.0, 0.0, 1.0),
    )


@kernel
def matrices(columns: Floats, inputs: Counts) -> Floats:
    """For each row of a schedule, the change in each state for a unit of each of the `inputs`.

    Args:
        columns: The values of each control of `NEUTRAL`.
        inputs: The states that are in use, and then `GRADIENT`.
    """
    states = len(inputs) - 1
    found, whole = np.empty((columns.shape[1], states, states + 1)), np.empty((3, 4))
    for row in range(len(found)):
        changes = _responses((columns[0, row], columns[1, row], columns[2, row], columns[3, row]))
        for i in range(3):
            for j in range(4):
                whole[i, j] = changes[j][i]
        for i in range(states):
            for j in range(states + 1):
                found[row, i, j] = whole[inputs[i], inputs[j]]
    return found


@kernel
def pull_back(columns: Floats, inputs: Counts, by_matrices: Floats) -> Floats:
    """The derivatives by each of the `columns`, from those by their `matrices`.

    A matrix is linear in a control, so its slope is its value at 1 less its value at 0.
    """
    slopes, whole = np.empty_like(columns), np.zeros((3, 4))
    for row in range(columns.shape[1]):
        for i in range(len(inputs) - 1):
            for j in range(len(inputs)):
                whole[inputs[i], inputs[j]] = by_matrices[row, i, j]
        for control in range(4):
            high = _responses(_with(columns, row, control, 1.0))
            low, slope = _responses(_with(columns, row, control, 0.0)), 0.0
            for i in range(3):
                for j in range(4):
                    slope += whole[i, j] * (high[j][i] - low[j][i])
            slopes[control, row] = slope
    return slopes


@inlined
def _with(columns: Floats, row: int, control: int, value: float) -> Settings:
    return (
        value if control == 0 else columns[0, row],
        value if control == 1 else columns[1, row],
        value if control == 2 else columns[2, row],
        value if control == 3 else columns[3, row],
    )
