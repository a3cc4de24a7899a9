"""The choice of a chain's class from its options."""

from seqmodels.arrays.chains.continuous import ContinuousChain
from seqmodels.arrays.chains.covariates import CovariateChain
from seqmodels.arrays.chains.groups import GroupedChain
from seqmodels.arrays.chains.markov import Chain
from seqmodels.arrays.chains.options import ChainOptions


def new_chain(options: ChainOptions) -> Chain:
    """Build an untrained chain, or raise `SeqmodelsError` if the options conflict."""
    options.check()
    if options.n_groups > 1:
        return GroupedChain(options, new_chain)
    if options.continuous_time:
        return ContinuousChain(options)
    has_covariates = options.n_covariates or options.n_start_covariates
    return CovariateChain(options) if has_covariates else Chain(options)
