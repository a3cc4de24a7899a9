"""A Markov chain: the hidden Markov model in which each state shows its own number."""

from collections.abc import Sequence
from typing import Any

import torch

from seqmodels.arrays.other_names import names_checked
from seqmodels.base.distributed import accumulate
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.families.categorical import Categorical
from seqmodels.models.hmm.arrays import HMM


class MarkovChain(HMM):
    """Sequences of numbers from 0 to `n_states` - 1, or of labels, with NaN where the state was
    not seen. `smoothing` is added to the count of every start and move that is not set to zero.
    """

    @names_checked
    def __init__(
        self,
        n_states: int,
        smoothing: float = 0.0,
        seed: int = 0,
        stationary: bool = False,
        ends: bool = False,
        sticky: float = 0.0,
        n_covariates: int | None = None,
        symbols: Sequence[str] | None = None,
        output: str = "tensor",
    ) -> None:
        super().__init__(
            n_states, 1, "categorical", n_symbols=n_states, smoothing=smoothing, seed=seed,
            stationary=stationary, ends=ends, sticky=sticky, n_covariates=n_covariates,
            symbols=symbols, output=output,
        )  # fmt: skip

    def _new_emission(self, width: int) -> Emission:
        emission = Categorical(width, width).requires_grad_(False)
        emission.logits.copy_(torch.eye(width).log())
        return emission

    def _prior_statistics(self, prior: dict[str, Any], frames: float) -> Statistics:
        added = torch.full_like(self.transitions(), self.smoothing, dtype=torch.float64)
        return accumulate({"transitions": added}, super()._prior_statistics(prior, frames))
