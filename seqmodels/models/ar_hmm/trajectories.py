"""Most likely feature trajectories: generating them for a text, and filling in missing values.

Given its states, each feature of an AR-HMM is a Gaussian process. The most likely values of the
missing frames minimise

    sum_t (x[t] - mean[t] - sum_i a[t, i] * x[t - lag[i]])^2 / variance[t]

which is one banded linear system for each feature. If no frame is known, all residuals are zero.
A plain HMM has no `a`, so its trajectory is piecewise constant. After Shannon, Zen and Byrne,
"Autoregressive models for statistical parametric speech synthesis" (2013).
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
from seqmodels.graphs.lexicon_expansion import transcript_acceptor
from seqmodels.graphs.topology import LeftToRight
from seqmodels.ops.graph import NONE
from seqmodels.recogniser.recogniser import Recogniser

FILL_ITERATIONS = 3  # alternations between estimating frames and component posteriors


@torch.no_grad()
def generate(recogniser: Recogniser, text: str, like: Tensor | None = None) -> Tensor:
    """Generate the most likely feature trajectory for a text under an HMM or an AR-HMM.

    An AR-HMM gives smooth trajectories, and a plain HMM steps from one state's mean to the next.
    Training with `model=ar_hmm` fits a separate short-lag autoregression for this purpose.

    Args:
        recogniser: A recogniser with diagonal Gaussians, left-to-right states and no encoder,
            such as one trained with `model=ar_hmm`, `ar_hmm_paper` or `hmm`.
        text: The words to generate.
        like: A clip's features `[T, D]`, whose forced alignment to `text` sets the durations. By
            default each state lasts its mean duration, with first pronunciations and no pauses.

    Returns:
        Features `[T, D]`, in the space of `recogniser.features`.

    Raises:
        SeqmodelsError: If the model is of another kind, the text is empty or has a word with no
            pronunciation, or `like` has the wrong shape or too few frames.

    Examples:
        >>> import seqmodels
        >>> recogniser = seqmodels.load("model.ckpt")
        >>> features = seqmodels.generate(recogniser, "seven")
        >>> features.shape[1] == recogniser.model.emission.n_features
        True
    """
    mixtures = _mixtures_of(recogniser)
    if like is None:
        states = _states_with_mean_durations(recogniser, text)
    else:
        states = _aligned_states(recogniser, text, _checked(mixtures, like))
    unknown = mixtures.means.new_full((len(states), mixtures.n_features), torch.nan)
    return _most_likely_frames(mixtures, unknown, states, mixtures.weight_logits[states].softmax(1))


@torch.no_grad()
def fill_in(recogniser: Recogniser, features: Tensor, text: str) -> Tensor:
    """Replace the missing values in a clip's features by their most likely values.

    The text is aligned to the observed frames. The missing values are then estimated under the
    aligned states, from the frames on both sides.

    Args:
        recogniser: A recogniser with diagonal Gaussians, left-to-right states and no encoder,
            such as one trained with `model=ar_hmm`, `ar_hmm_paper` or `hmm`.
        features: One clip's features `[T, D]` from `recogniser.features`, with NaN where missing.
        text: The clip's transcript.

    Returns:
        Features `[T, D]` without NaN. The observed values are unchanged.

    Raises:
        SeqmodelsError: If the model is of another kind, or the features have the wrong shape,
            an infinite value, or too few frames for the text.

    Examples:
        >>> import torch, seqmodels
        >>> recogniser = seqmodels.load("model.ckpt")
        >>> features = seqmodels.generate(recogniser, "seven")
        >>> features[10:14] = torch.nan
        >>> seqmodels.fill_in(recogniser, features, "seven").isnan().any().item()
        False
    """
    mixtures = _mixtures_of(recogniser)
    frames = _checked(mixtures, features)
    states = _aligned_states(recogniser, text, frames)
    weights = mixtures.weight_logits[states].softmax(1)
    for _ in range(FILL_ITERATIONS):
        filled = _most_likely_frames(mixtures, frames, states, weights)
        # A fully imputed frame is at its state's mean, so it keeps the prior mixture weights.
        posteriors = _component_posteriors(mixtures, filled, states)
        weights = weights.where(frames.isnan().all(1, keepdim=True), posteriors)
    return filled


def _mixtures_of(recogniser: Recogniser) -> GaussianMixture:
    """Return the emission that generates features, or raise an error if there is none.

    It is the recogniser's separate short-lag autoregression (`dynamics`) if that matches the
    current states, and otherwise the emission that is used for recognition.
    """
    model = recogniser.model
    is_diagonal = isinstance(model.emission, GaussianMixture) and model.emission.is_diagonal
    if not (is_diagonal and isinstance(model.topology, LeftToRight)) or model.encoder is not None:
        raise SeqmodelsError(
            "only diagonal Gaussians on the features themselves can generate them: "
            "train model=ar_hmm_paper, ar_hmm or hmm"
        )
    main, smooth = model.emission, recogniser.dynamics
    if smooth and main.lags and smooth.means.shape[::2] == main.means.shape[::2]:
        return smooth
    return main


def _checked(mixtures: GaussianMixture, features: Any) -> Tensor:
    """Convert one clip's features to a tensor `[T, D]`, rejecting wrong shapes and infinities."""
    frames = torch.as_tensor(features).to(mixtures.means)
    if frames.ndim != 2 or frames.shape[1] != mixtures.n_features or frames.isinf().any():
        raise SeqmodelsError(
            f"expected one clip's features [T,{mixtures.n_features}], finite or NaN, "
            f"got {list(frames.shape)}"
        )
    return frames


def _states_with_mean_durations(recogniser: Recogniser, text: str) -> Tensor:
    """Return a state sequence `[T]` for the text in which each state lasts its mean duration.

    It uses each word's first pronunciation, with no pauses.
    """
    model, words = recogniser.model, split_words(text, recogniser.spellings)
    variants = recogniser.variants(words)
    if not words:
        raise SeqmodelsError("the text has no words")
    if unknown := sorted(set(words) - variants.keys()):
        raise SeqmodelsError(f"the model has no pronunciation for: {format_list(unknown)}")
    graph = model.topology.compile(transcript_acceptor([variants[w][:1] for w in words], False))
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
    """Force-align the text to frames `[T, D]` that may contain NaN, and return the states `[T]`.

    Frames with a missing value score 0. So do frames whose lags reach a missing value, unless the
    recogniser has a separate autoregression for generation (`dynamics`).
    """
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
    """Gather the AR coefficients `[T, M or 1, L, D]` of `states` `[T]`. A plain HMM has L = 0."""
    if not mixtures.lags:
        return mixtures.means.new_zeros(len(states), 1, 0, mixtures.n_features)
    return mixtures.coefficients.expand(mixtures.n_columns, -1, -1, -1)[states]


def _component_posteriors(mixtures: GaussianMixture, frames: Tensor, states: Tensor) -> Tensor:
    """Compute P(component | frame, past frames, state) `[T, M]` along a state sequence `[T]`."""
    pasts = lagged((frames - mixtures.centre)[None], (0, *mixtures.lags))[0, :, None, 1:]
    predicted = mixtures.means[states] + (_coefficients(mixtures, states) * pasts).sum(2)
    logs = mixtures.log_variances.expand_as(mixtures.means)[states]
    costs = ((frames[:, None] - predicted) ** 2 / logs.exp() + logs).sum(2)
    return (mixtures.weight_logits[states] - costs / 2).softmax(1)


def _most_likely_frames(
    mixtures: GaussianMixture, frames: Tensor, states: Tensor, weights: Tensor
) -> Tensor:
    """Solve for the most likely values of the NaN entries of `frames` `[T, D]`, given `states`.

    Each frame has one Gaussian, which averages its state's components with `weights` `[T, M]`.
    """
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import spsolve

    def blended(values: Tensor) -> np.ndarray:
        factors = weights.view(*weights.shape, *[1] * (values.ndim - 2))
        return (factors * values).sum(1).double().numpy(force=True)

    means = blended(mixtures.means[states] - mixtures.centre)
    deviations = np.sqrt(blended(mixtures.log_variances.expand_as(mixtures.means)[states].exp()))
    slopes, n_frames = blended(_coefficients(mixtures, states)), len(frames)
    lags = {place: lag for place, lag in enumerate(mixtures.lags) if lag < n_frames}
    solution = (frames - mixtures.centre).double().numpy(force=True)
    for d, values in enumerate(solution.T):
        if (missing := np.isnan(values)).any():
            bands = [np.ones(n_frames), *(-slopes[lag:, i, d] for i, lag in lags.items())]
            residuals = diags_array(bands, offsets=[0, *(-lag for lag in lags.values())])
            whitened = (diags_array(1 / deviations[:, d]) @ residuals).tocsc()
            targets = means[:, d] / deviations[:, d] - whitened @ np.nan_to_num(values)
            free = whitened[:, missing]
            values[missing] = spsolve((free.T @ free).tocsc(), free.T @ targets)
    return frames.where(~frames.isnan(), torch.from_numpy(solution).to(frames) + mixtures.centre)
