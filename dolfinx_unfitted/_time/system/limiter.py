"""Keeps fields non-negative with their totals. All functions are collective."""

from mpi4py import MPI

import numpy as np

from ..._support.parallel import anywhere, reduce
from ..._support.rows import sums_by
from ..._support.types import Array
from ..failures import Overdrawn
from .block import FieldBlock

#: Neighbours pay for a negative node in this many rounds. The whole component pays what is left.
_ROUNDS = 4

#: A total that is negative by less than this part of its peak is set to zero.
_ROUND_OFF = 1e-15


def _limited(block: FieldBlock, values: Array, exempt: Array) -> tuple[Array, Array]:
    """Set negative values to zero, and take the mass that this adds from the nodes around them.

    Args:
        block: On its present support.
        values: Of some of its fields, as a nodal array.
        exempt: Which of these values are left as they are.

    Returns:
        The new values; and for each field the mass that had to be added, as a whole component's
        total was negative.
    """
    support = block.support
    if not anywhere(block.graph.comm, ((values < 0) & ~exempt).any()):
        return values, np.zeros(values.shape[1])
    weights = np.maximum(support.weights, 0)[:, None] * ~exempt
    debts = weights * np.maximum(-values, 0)
    positive = np.maximum(values, 0)
    for _ in range(0 if block.is_well_mixed else _ROUNDS):
        nearby = support.neighbours.around(weights * positive)
        shares = np.minimum(_quotient(debts, nearby), 1)
        asked = support.neighbours.around(shares)
        # A node that several neighbours draw on gives each its part of all that it has.
        granted = 1 / np.maximum(asked, 1)
        debts = debts - shares * support.neighbours.around(weights * positive * granted)
        positive = positive * (1 - np.minimum(asked, 1))

    count, labels = support.nodes.components
    own = support.nodes.own
    wanted, held = (
        reduce(block.graph.comm, sums_by(labels[own], (weights * part)[own], count + 1))
        for part in (values, positive)
    )
    factors = _quotient(np.maximum(wanted, 0), held)
    return np.where(exempt, values, positive * factors[labels]), np.maximum(-wanted, 0).sum(axis=0)


def _quotient(top: Array, bottom: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def kept_nonnegative(block: FieldBlock, values: Array, peaks: Array) -> Array:
    """A block's values, with those of its non-negative fields limited.

    Args:
        block: On its present support.
        values: A nodal array.
        peaks: The largest size that each of its fields has had.

    Raises:
        Overdrawn: If a total is negative, by more than round-off.
    """
    chosen = block.nonnegative
    if not chosen.any():
        return values
    values = values.copy()
    values[:, chosen], added = _limited(
        block, values[:, chosen], block.beyond_fixed_edges()[:, chosen]
    )
    is_overdrawn = added > _ROUND_OFF * peaks[chosen] * block.support.size
    if is_overdrawn.any():
        name = np.array(list(block.fields))[chosen][is_overdrawn.argmax()]
        raise Overdrawn(
            f"the rates take more of '{name}' than there is, though it has nonnegative=True; a "
            f"term that takes it away must vanish with it, as u['{name}'] / (K + u['{name}']) "
            "does, and a fixed value must not be negative"
        )
    return values


def admissible(block: FieldBlock, values: Array) -> Array:
    """Values that no step has solved for, with their signs and their tangents put right."""
    any_total = np.full(len(block.fields), np.inf)
    return kept_nonnegative(block, block.without_normal_parts(values), any_total)


def require_nonnegative(block: FieldBlock, values: Array) -> None:
    """Raise if the user has given a non-negative field values that are clearly negative."""
    if block.nonnegative.any():
        means = block.means(values)
        extremes = [(sign * means).max(axis=0, initial=0.0) for sign in (-1, 1)]
        depths, heights = reduce(block.graph.comm, extremes, MPI.MAX)
        for name in np.array(list(block.fields))[block.nonnegative & (depths > 0.01 * heights)]:
            raise ValueError(
                f"'{name}' has nonnegative=True, but was given negative values; correct them, as "
                "with np.maximum(values, 0)"
            )
