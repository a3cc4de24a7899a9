"""The hidden Markov model (HMM), with a mixture of Gaussians in each state.

    p(x, s)   =  prod_t a[s[t-1], s[t]] * p(x[t] | s[t])
    p(x | j)  =  sum_m w[j,m] * N(x; mean[j,m], covariance[j,m])

where

    x[t]    is the feature vector of frame t,
    s[t]    is the hidden state at frame t,
    a[i,j]  is the probability of a transition from state i to state j, and
    w[j,m]  is the weight of Gaussian m in state j.

Source: Ellis's lecture "ASR: Sequence Recognition".

A word or phone is a left-to-right chain of states (graphs/topology.py). Most other models start
from a trained HMM, so its emission (emissions/gaussian/mixture.py) and its training by EM
(objectives/em.py) are shared. This package contains:

- stages.py: the flat start and mixture splitting.
- tying.py: decision-tree tying of triphone states.
- transforms.py: LDA, MLLT and speaker-adaptive training with fMLLR.
- arrays.py and markov_chain.py: `HMM` and `MarkovChain`, fitted to arrays or DataFrames.

The training config is conf/model/hmm.yaml.
"""

from seqmodels.models.hmm.stages import flat_start

__all__ = ["flat_start"]
