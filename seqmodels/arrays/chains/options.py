"""The structure of a chain, and the combinations of options that have no meaning."""

from typing import Any, NamedTuple

import numpy as np

from seqmodels.base.errors import SeqmodelsError, check_choice

MAX_ARCS = 2**27
MAX_HISTORIES = 2**14  # of states, for a switching mean
DURATION_FAMILIES = ("poisson", "negative_binomial")


class ChainOptions(NamedTuple):
    """The structure of a chain. `HMM` describes the options that are not listed here.

    Attributes:
        memory: The number of previous states on which the emission also depends. It has one score
            column for each history of `memory` + 1 states.
        duration_family: The argument `durations` of `HMM`.
        given_start: Whether the likelihood is conditional on each sequence's first known state.
    """

    n_states: int
    max_duration: int | None = None
    stationary: bool = False
    ends: bool = False
    memory: int = 0
    n_covariates: int = 0
    n_start_covariates: int = 0
    duration_family: str | None = None
    allowed: list[list[int]] | None = None
    continuous_time: bool = False
    exact_states: tuple[int, ...] = ()
    given_start: bool = False
    n_groups: int = 1

    @property
    def is_semi_markov(self) -> bool:
        return bool(self.max_duration or self.duration_family)

    def possible_moves(self) -> np.ndarray:
        """Return a mask `[N, N]` of the transitions, or intensities, that may be above zero."""
        n = self.n_states
        moves = np.ones((n, n), bool) if self.allowed is None else np.array(self.allowed, bool)
        if self.allowed is None:
            moves[list(self.exact_states)] = False
        if self.continuous_time or (self.is_semi_markov and n > 1):
            np.fill_diagonal(moves, False)
        else:
            np.fill_diagonal(moves, moves.diagonal() | ~moves.any(1) | ~moves.diagonal().any())
        return moves

    def check(self) -> None:
        """Raise an error that gives the reason, if the options cannot be used together."""
        self._check_size()
        if self.duration_family is not None:
            check_choice("durations", self.duration_family, DURATION_FAMILIES)
        explicit = "durations" if self.duration_family else "max_duration"
        moves = self.possible_moves()
        is_left = (moves & ~np.eye(self.n_states, dtype=bool)).any(1)
        semi_markov, continuous = self.is_semi_markov, self.continuous_time
        reasons = {
            f"{explicit} cannot be used with a switching mean": semi_markov and self.memory,
            f"{explicit} cannot be used with continuous_time, in which dwell times are "
            "exponential rather than counts of frames": semi_markov and continuous,
            f"with {explicit} every visit ends, but `allowed` has no move out of state "
            f"{is_left.argmin()}": semi_markov and self.n_states > 1 and not is_left.all(),
            f"with {explicit}, covariates choose which other state comes next, so they can have "
            f"no effect on {self.n_states} states with one choice each; leave out one of the two": (
                semi_markov and self.n_covariates and moves.sum(1).max() < 2
            ),
            "ends cannot be used with continuous_time, in which the times of the rows are given; "
            "add an absorbing state, and list it in exact_states": continuous and self.ends,
            "exact_states needs continuous_time=True": self.exact_states and not continuous,
            "expected exact_states to be absorbing, but `allowed` has a move out of one": (
                is_left[list(self.exact_states)].any()
            ),
            f"stationary cannot be used with the absorbing state {is_left.argmin()}, in which "
            "every sequence would then start": (
                self.stationary and self.n_states > 1 and not is_left.all()
            ),
            "start_covariates cannot be used with stationary, which takes the start from the "
            "transitions": self.stationary and self.n_start_covariates,
            "a MarkovChain in continuous time is conditional on each sequence's first state, so "
            "it takes neither stationary nor start_covariates": (
                self.given_start and (self.stationary or self.n_start_covariates)
            ),
        }
        for reason, applies in reasons.items():
            if applies:
                raise SeqmodelsError(reason)

    def _check_size(self) -> None:
        n, span = self.n_states, self.max_duration
        if n**2 * (span or 1) * self.n_groups > MAX_ARCS:
            raise SeqmodelsError(
                f"expected at most {MAX_ARCS:,} moves between states, got {n:,} states"
                + (f" of {span:,} durations" if span else "")
                + (f" in {self.n_groups:,} groups" if self.n_groups > 1 else "")
            )
        if self.memory and n ** (self.memory + 1) > MAX_HISTORIES:
            raise SeqmodelsError(
                f"expected at most {MAX_HISTORIES:,} histories of states for a switching mean, got "
                f"{n} to the power {self.memory + 1}; use fewer lags, or a switching intercept"
            )


def checked_allowed(allowed: Any, n_states: int) -> list[list[int]] | None:
    """Validate a mask `[N, N]` of allowed moves, and return it as lists of 0 and 1."""
    if allowed is None:
        return None
    mask = np.array(allowed.tolist() if hasattr(allowed, "tolist") else allowed, object)
    if mask.shape != (n_states, n_states) or any(v not in (0, 1) for v in mask.flat):
        raise SeqmodelsError(
            f"expected allowed as a [{n_states}, {n_states}] array of True and False, from row to "
            f"column, such as `rates > 0`; got {allowed!r:.80}"
        )
    return mask.astype(int).tolist()


def checked_exact_states(states: Any, n_states: int) -> list[int] | None:
    """Validate the numbers of the states that are entered at known times, and sort them."""
    found = [] if states is None else np.ravel(states).tolist()
    if any(isinstance(state, bool) or state not in range(n_states) for state in found):
        raise SeqmodelsError(
            f"expected exact_states as state numbers from 0 to {n_states - 1}, got {found}"
        )
    return sorted(set(map(int, found))) or None
