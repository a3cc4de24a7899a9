"""The frames that a model expects: all of them for a text, or those that are missing from a clip.

Given its states, each feature of an AR-HMM is a Gaussian process. The likeliest values of the
missing frames minimise

    sum_t (x[t] - mean[t] - sum_i a[t, i] * x[t - lag[i]])^2 / variance[t]

which is one banded system for each feature. With no frame known, the residuals are all zero. An HMM
has no `a`, so it can only step from mean to mean. After Shannon, Zen and Byrne, "Autoregressive
models for statistical parametric speech synthesis" (2013).
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.data.text.words import split_words
from seqmodels.emissions.frames import lagged
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.graphs.lexicon_expansion import spell_transcript
from seqmodels.graphs.topology import LeftToRight
from seqmodels.ops.graph import NONE
from seqmodels.recogniser.recogniser import Recogniser

ROUNDS = 3  # of choosing the frames, and then the components


@torch.no_grad()
def generate(recogniser: Recogniser, text: str, like: Tensor | None = None) -> Tensor:
    """The features [T,D] that an HMM or an AR-HMM expects for a text.

    Each state lasts its mean duration, or as long as it does in the features `like` [T,D].
    """
    mixtures = _mixtures_of(recogniser)
    if like is None:
        states = _states_at_their_means(recogniser, text)
    else:
        frames = _checked(mixtures, like)
        states = _aligned_states(recogniser, text, frames)
    unknown = mixtures.means.new_full((len(states), mixtures.n_features), torch.nan)
    return _likeliest(mixtures, unknown, states, mixtures.weight_logits[states].softmax(1))


@torch.no_grad()
def fill_in(recogniser: Recogniser, features: Tensor, text: str) -> Tensor:
    """The features [T,D] of a clip that says `text`, with the likeliest values in place of NaN."""
    mixtures = _mixtures_of(recogniser)
    frames = _checked(mixtures, features)
    states = _aligned_states(recogniser, text, frames)
    shares = mixtures.weight_logits[states].softmax(1)
    for _ in range(ROUNDS):
        filled = _likeliest(mixtures, frames, states, shares)
        # A guessed frame sits at its own state's mean, so only the others choose their components.
        seen = _component_shares(mixtures, filled, states)
        shares = shares.where(frames.isnan().all(1, keepdim=True), seen)
    return filled


def _mixtures_of(recogniser: Recogniser) -> GaussianMixture:
    model = recogniser.model
    is_diagonal = isinstance(model.emission, GaussianMixture) and model.emission.is_diagonal
    if not (is_diagonal and isinstance(model.topology, LeftToRight)) or model.encoder:
        raise SeqmodelsError(
            "only diagonal Gaussians on the features themselves can generate them: "
            "train model=ar_hmm_paper, ar_hmm or hmm"
        )
    own, other = model.emission, recogniser.dynamics
    return other if other and own.lags and other.means.shape[::2] == own.means.shape[::2] else own


def _checked(mixtures: GaussianMixture, features: Any) -> Tensor:
    frames = torch.as_tensor(features).to(mixtures.means)
    if frames.ndim != 2 or frames.shape[1] != mixtures.n_features or frames.isinf().any():
        raise SeqmodelsError(
            f"expected one clip's features [T,{mixtures.n_features}], finite or NaN, "
            f"got {list(frames.shape)}"
        )
    return frames


def _states_at_their_means(recogniser: Recogniser, text: str) -> Tensor:
    """[T], for each word's first pronunciation, with no pauses."""
    model, words = recogniser.model, split_words(text, recogniser.spellings)
    variants = recogniser.variants(words)
    if (unknown := sorted(set(words) - variants.keys())) or not words:
        raise SeqmodelsError(
            f"the model cannot say: {format_list(unknown) if words else 'no words'}"
        )
    graph = model.topology.compile(spell_transcript([variants[w][:1] for w in words], False))
    leaves = graph.transition % 2 == 1
    onward = dict(zip(graph.source[leaves].tolist(), np.flatnonzero(leaves), strict=True))
    state, columns = int(graph.start.argmax()), []
    while state in onward:
        columns.append(int(graph.column[onward[state]]))
        state = int(graph.destination[onward[state]])
    states = torch.tensor(columns, device=model.transitions().device)
    ends = (-model.transitions()[2 * states + 1]).exp().cumsum(0).round().long()
    return states.repeat_interleave(ends.diff(prepend=ends.new_zeros(1)))


def _aligned_states(recogniser: Recogniser, text: str, frames: Tensor) -> Tensor:
    """[T]. A frame has no say if it has a missing value, or if one that it closely follows has."""
    model, lengths = recogniser.model, torch.tensor([len(frames)], device=frames.device)
    scores = model(frames.where(~frames.isnan(), model.emission.centre)[None], lengths)
    near = () if recogniser.dynamics else model.emission.lags
    ignored = lagged(frames.isnan().any(1)[None, :, None], (0, *near)).any(2)
    scores = replace(scores, values=scores.values.masked_fill(ignored, 0))
    states = model.best_path(scores, recogniser.transcript_graph(text)).columns[0].long()
    if not len(states) or states[0] == NONE:
        raise SeqmodelsError(f'{len(frames)} frames are too few for "{text}"')
    return states


def _coefficients(mixtures: Any, states: Tensor) -> Tensor:
    """[T,M,L,D]"""
    if not mixtures.lags:
        return mixtures.means.new_zeros(len(states), 1, 0, mixtures.n_features)
    return mixtures.coefficients.expand(mixtures.n_columns, -1, -1, -1)[states]


def _component_shares(mixtures: GaussianMixture, frames: Tensor, states: Tensor) -> Tensor:
    """P(component | frame, its past, state) [T,M]."""
    pasts = lagged((frames - mixtures.centre)[None], (0, *mixtures.lags))[0, :, None, 1:]
    predicted = mixtures.means[states] + (_coefficients(mixtures, states) * pasts).sum(2)
    logs = mixtures.log_variances.expand_as(mixtures.means)[states]
    misfits = ((frames[:, None] - predicted) ** 2 / logs.exp() + logs).sum(2)
    return (mixtures.weight_logits[states] - misfits / 2).softmax(1)


def _likeliest(mixtures: GaussianMixture, frames: Tensor, states: Tensor, shares: Tensor) -> Tensor:
    """Each frame's Gaussian is the blend of its state's components by `shares` [T,M]."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import spsolve

    def blended(values: Tensor) -> np.ndarray:
        weights = shares.view(*shares.shape, *[1] * (values.ndim - 2))
        return (weights * values).sum(1).double().numpy(force=True)

    means = blended(mixtures.means[states] - mixtures.centre)
    deviations = np.sqrt(blended(mixtures.log_variances.expand_as(mixtures.means)[states].exp()))
    slopes, n_frames = blended(_coefficients(mixtures, states)), len(frames)
    lags = {place: lag for place, lag in enumerate(mixtures.lags) if lag < n_frames}
    found = (frames - mixtures.centre).double().numpy(force=True)
    for d, values in enumerate(found.T):
        if (missing := np.isnan(values)).any():
            bands = [np.ones(n_frames), *(-slopes[lag:, i, d] for i, lag in lags.items())]
            residuals = diags_array(bands, offsets=[0, *(-lag for lag in lags.values())])
            whitened = (diags_array(1 / deviations[:, d]) @ residuals).tocsc()
            wanted = means[:, d] / deviations[:, d] - whitened @ np.nan_to_num(values)
            free = whitened[:, missing]
            values[missing] = spsolve((free.T @ free).tocsc(), free.T @ wanted)
    return frames.where(~frames.isnan(), torch.from_numpy(found).to(frames) + mixtures.centre)
