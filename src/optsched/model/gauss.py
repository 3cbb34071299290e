"""Gauss rules for discrete measures: a few weighted points with the same first moments."""

import numpy as np

from optsched.files.jit import kernel
from optsched.schedules.schedule import Counts, Floats

# A Lanczos vector this short is rounding: the measure has no more distinct points.
_EXHAUSTED = 1e-12


def gauss_rules(position: Floats, mass: Floats, edges: Counts, order: int) -> tuple[Floats, Floats]:
    """The Golub–Welsch rule of each of several measures on [0, 1].

    Args:
        position: The points of all the measures, one measure after another.
        mass: The mass at each point.
        edges: The index at which each measure starts, and the one at which the last ends.
        order: The number of nodes in a rule.

    Returns:
        The nodes and the weights, with a row for each measure. A spare node has the weight 0.
    """
    jacobi, totals = _lanczos(position, mass, edges, order)
    nodes, vectors = np.linalg.eigh(jacobi)
    return np.clip(nodes, 0, 1), totals[:, None] * vectors[:, 0, :] ** 2


@kernel
def _lanczos(position: Floats, mass: Floats, edges: Counts, order: int) -> tuple[Floats, Floats]:
    """Each measure's Jacobi matrix (the lower triangle) and its total mass."""
    jacobi, totals = np.zeros((len(edges) - 1, order, order)), np.zeros(len(edges) - 1)
    for measure in range(len(totals)):
        x, weight = (
            position[edges[measure] : edges[measure + 1]],
            mass[edges[measure] : edges[measure + 1]],
        )
        totals[measure] = weight.sum()
        if totals[measure] == 0:
            continue
        basis = np.empty((order + 1, len(x)))
        for k in range(len(x)):
            basis[0, k] = np.sqrt(weight[k] / totals[measure])
        for row in range(order):
            vector = basis[row + 1]
            for k in range(len(x)):
                vector[k] = x[k] * basis[row, k]
            jacobi[measure, row, row] = _dot(vector, basis[row])
            if row + 1 == order:
                break
            for _ in range(2):  # One pass does not keep the basis orthogonal.
                for earlier in range(row, -1, -1):
                    overlap = _dot(vector, basis[earlier])
                    for k in range(len(x)):
                        vector[k] -= overlap * basis[earlier, k]
            norm = np.sqrt(_dot(vector, vector))
            if norm < _EXHAUSTED:
                break
            jacobi[measure, row + 1, row] = norm
            for k in range(len(x)):
                vector[k] /= norm
    return jacobi, totals


@kernel
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total
