"""An observed Markov chain, implemented as an HMM in which each state emits its own number."""

from collections.abc import Sequence
from typing import Any

import torch

from seqmodels.arrays.chains.options import ChainOptions
from seqmodels.arrays.input.observations import Observations
from seqmodels.base.distributed import accumulate
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.families.categorical import Categorical
from seqmodels.models.hmm.arrays import HMM
from seqmodels.ops.graph import NONE


class MarkovChain(HMM):
    """A first-order Markov chain whose states are observed.

    It has the methods of `HMM`. A sequence consists of state numbers from 0 to `n_states` - 1, or
    of `n_states` other labels, such as words or ratings from 1 up. NaN or None marks a state that
    was not observed. A string is a sequence of letters. A list of strings is one sequence of
    labels, unless the strings are longer than their alphabet, and much longer or mostly distinct.

    A state that the data never leaves is absorbing, unless `smoothing`, `stationary` or a matrix
    that was set says otherwise.

    In continuous time the likelihood is conditional on each sequence's first observed state, as in
    R's msm. `start` then only records the frequencies of those states, for `sample`.

    Args:
        n_states: The number of states.
        smoothing: A pseudo-count that is added to every initial state and transition whose
            probability has not been set to zero.
        seed: Seeds sampling. Global random state is never used.
        stationary: Whether the initial distribution is the transition matrix's stationary
            distribution, rather than a free parameter.
        ends: Whether each state has a probability of ending the sequence, in the parameter `end`.
        sticky: A pseudo-count that is added to each state's count of self-transitions.
        n_covariates: The number of covariates of the transitions; see `HMM`. By default it is read
            from the first `fit` that is given covariates.
        symbols: The labels of the states. By default they are read from the first data.
        output: "tensor", or "pandas" for results with the data's index.
        n_start_covariates: The number of covariates of the initial state; see `HMM`.
        continuous_time: Whether the states are observed at irregular `times`; see `HMM`.
        allowed: A mask `[N, N]` of the possible moves; see `HMM`.
        exact_states: In continuous time, the numbers of absorbing states whose time of entry is
            recorded exactly.
        n_groups: The number of latent groups of sequences, each with its own chain.

    Examples:
        >>> from seqmodels import MarkovChain
        >>> weather = MarkovChain(2).fit(["sun", "sun", "rain", "sun"])
        >>> weather.symbols
        ('rain', 'sun')
        >>> weather.transition_matrix.round(decimals=2).tolist()
        [[0.0, 1.0], [0.5, 0.5]]
    """

    def __init__(
        self,
        n_states: int,
        smoothing: float = 0.0,
        seed: int = 0,
        stationary: bool = False,
        ends: bool = False,
        sticky: float = 0.0,
        n_covariates: int | None = None,
        symbols: Sequence[Any] | None = None,
        output: str = "tensor",
        n_start_covariates: int | None = None,
        continuous_time: bool = False,
        allowed: Any = None,
        exact_states: Sequence[int] | None = None,
        n_groups: int = 1,
    ) -> None:
        if smoothing and continuous_time:
            raise SeqmodelsError("smoothing counts transitions, so it needs discrete time")
        super().__init__(
            n_states, 1, "categorical", n_symbols=n_states, smoothing=smoothing, seed=seed,
            stationary=stationary, ends=ends, sticky=sticky, n_covariates=n_covariates,
            symbols=symbols, output=output, n_start_covariates=n_start_covariates,
            continuous_time=continuous_time, allowed=allowed, exact_states=exact_states,
            n_groups=n_groups,
        )  # fmt: skip

    def _chain_options(self) -> ChainOptions:
        return super()._chain_options()._replace(given_start=self.continuous_time)

    def _new_emission(self, width: int) -> Emission:
        emission = Categorical(width, width).requires_grad_(False)
        emission.logits.copy_(torch.eye(width).log())
        return emission

    def _unreported_tables(self) -> tuple[str, ...]:
        return ("probabilities", "start") if self.continuous_time else ("probabilities",)

    def _observed_states(self, obs: Observations) -> torch.Tensor:
        return obs.data.frames[:, 0].nan_to_num(NONE).long().clamp(NONE, self.n_states - 1)

    def _prior_statistics(self, prior: dict[str, Any], frames: float) -> Statistics:
        added = torch.full_like(self.transitions(), self.smoothing, dtype=torch.float64)
        return accumulate({"transitions": added}, super()._prior_statistics(prior, frames))
