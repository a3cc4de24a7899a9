"""The interface shared by the parts of a `Chain`: its start, transitions, durations and end."""

from typing import Any, NamedTuple

from numpy import ndarray as Array

from seqmodels.emissions.tables import Table

FLOOR = 1e-12  # the least estimated probability, so that only one set to zero is zero


class Counts(NamedTuple):
    """The expected counts from which the parts of a chain are re-estimated.

    A chain without covariates has one row, F = 1, of C = 0 covariates.

    Attributes:
        weights: The counts `[K]` of the graph's weights, in the order of `Chain.forward`.
        moves: The counts `[F, 1 + N, N]` of initial states, then of transitions, at F frames.
        covariates: The covariates `[F, C]` at those frames.
    """

    weights: Array
    moves: Array
    covariates: Array


class Part:
    """One factor of the probability of a state path, with its parameters and its M-step.

    A part registers its parameters on the chain, so their names in a saved model do not depend on
    how the chain is divided into parts.
    """

    def __init__(self, chain: Any) -> None:
        self.chain, self.n_states = chain, chain.n_states

    def tables(self) -> dict[str, Table]:
        """Return accessors for the part's named parameters."""
        return {}

    def derived_tables(self) -> dict[str, Table]:
        """Return further named functions of the parameters for which to report standard errors."""
        return {}

    def prepare_to_fit(self) -> None:
        """Give a starting value to any parameter that is unused until the chain is fitted."""

    def start_from(self, states: Array) -> None:
        """Initialise the parameters from a rough state path `[T]`."""

    def update(self, counts: Counts) -> None:
        """Run the M-step, holding the other parts fixed."""
