"""The interface shared by the parts of a `Chain`: its start, transitions, durations and end."""

from typing import Any, NamedTuple

from numpy import ndarray as Array

from seqmodels.emissions.tables import Table

FLOOR = 1e-12  # the least estimated probability, so that only one set to zero is zero


class Counts(NamedTuple):
    """The expected counts from which the parts of a chain are re-estimated.

    A chain that is the same at every frame has one row, F = 1, of I = 0 inputs.

    Attributes:
        weights: The counts `[K]` of the graph's weights, in the order of `Chain.forward`.
        moves: The counts `[F, 1 + N, N]` of initial states, then of transitions, at F frames.
        inputs: The chain's inputs `[F, I]` at those frames; see `Chain.n_inputs`.
    """

    weights: Array
    moves: Array
    inputs: Array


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

    def prepare_to_fit(self, inputs: Any) -> None:
        """Give starting values to any parameters whose defaults do not suit EM.

        `inputs` `[F, I]` are the chain's inputs at the training frames, or None.
        """

    def start_from(self, states: Array) -> None:
        """Initialise the parameters from a rough state path `[T]`."""

    def update(self, counts: Counts) -> None:
        """Run the M-step, holding the other parts fixed."""
