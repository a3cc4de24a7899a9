"""What an HMM expects to come next, and frames drawn from it."""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from seqmodels.arrays.evidence import Evidence, check_regressors
from seqmodels.data.arrays import as_sequences
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.errors import SeqmodelsError
from seqmodels.ops.filtering import Filter


def having_seen(model: Any, x: Any, n_frames: int, regressors: Any) -> tuple[Filter, Array, Array]:
    """A filter that has taken any `x`; x [t,D]; and the next frames' regressors [n_frames,E]."""
    tracker, past, inputs = model.transitions.filter(), np.empty((0, 0)), np.empty((n_frames, 0))
    if x is not None:
        x = as_sequences(x, missing=True)
        if len(x) != 1:
            raise SeqmodelsError(f"expected one sequence to continue, got {len(x)}")
        past = x.frames.numpy(force=True)
    if regressors is not None:
        regressors = as_sequences(regressors, name="regressors").frames
    check_regressors(model.built_emission(), regressors)
    if regressors is not None:
        if len(regressors) != len(past) + n_frames:
            raise SeqmodelsError(
                f"expected regressors for {len(past)} + {n_frames} frames, got {len(regressors)}"
            )
        regressors, inputs = regressors[: len(past)], regressors[len(past) :].numpy(force=True)
    if x is not None:
        tracker.advance(Evidence.of(model, x.frames, regressors=regressors).each_scores()[0])
        if tracker.total == -np.inf:
            raise SeqmodelsError("the sequence to continue is impossible under this model")
        if model.given_first:
            past = np.pad(past, ((max(model.lags), 0), (0, 0)), "edge")
    return tracker, past, inputs


def draw_frames(
    emission: Any, states: Array, rng: np.random.Generator, past: Array, regressors: Array
) -> Array:
    """A frame for each of the states [T], following `past` [t,D], under `regressors` [T,E]."""
    if not isinstance(emission, GaussianMixture) or not emission.lags:
        return _method(emission, "sample")(states, rng)
    components, frames = emission.sample_components(states, rng)
    centre, matrices, gains = _dynamics(emission)
    lags, before = np.array(emission.lags), _recent(emission, past)
    frames += np.einsum("tde,te->td", gains[states, components], regressors) - centre
    frames = np.concatenate([before[::-1], frames])
    for t, chosen in enumerate(zip(states, components, strict=True), len(before)):
        frames[t] += np.einsum("lde,le->d", matrices[chosen], frames[t - lags])
    return frames[len(before) :] + centre


def expected_frames(
    emission: Any, tracker: Filter, past: Array, regressors: Array
) -> tuple[Array, Array]:
    """The exact mean [H,D] of the next frames, and their graph states' probabilities [H,S].

    Given the state, the next state does not depend on the frames. So the expectation of the recent
    frames within each state follows the same linear step as that state's probability.
    """
    step, beliefs = tracker.step_matrix(), [np.exp(tracker.belief)]
    for _ in regressors:
        beliefs.append(beliefs[-1] @ step)
    columns = np.zeros(len(step), int)
    columns[tracker.destination] = tracker.column
    means, ahead = _method(emission, "expected")().numpy(force=True)[columns], np.array(beliefs[1:])
    if not isinstance(emission, GaussianMixture) or not emission.lags:
        return ahead @ means, ahead
    centre, *slopes = _dynamics(emission)
    weights = emission.weight_logits.softmax(1).numpy(force=True)
    matrices, gains = (np.einsum("um,um...->u...", weights, part)[columns] for part in slopes)
    recent, frames = beliefs[0][:, None, None] * _recent(emission, past), []
    for belief, inputs in zip(ahead, regressors, strict=True):
        recent = np.tensordot(step, recent, (0, 0))
        frame = belief[:, None] * (means - centre + gains @ inputs)
        frame += np.einsum("slde,sle->sd", matrices, recent[:, np.array(emission.lags) - 1])
        recent = np.concatenate([frame[:, None], recent[:, :-1]], 1)
        frames.append(frame.sum(0) + centre)
    return np.array(frames), ahead


def _method(emission: Any, name: str) -> Any:
    if not hasattr(emission, name):
        raise SeqmodelsError(f"this needs a method `{name}`, which {type(emission).__name__} lacks")
    return getattr(emission, name)


def _dynamics(emission: Any) -> tuple[Array, Array, Array]:
    """The centre [D], lag matrices [U,M,L,D,D] and gains [U,M,D,E]."""
    gains = emission.gains if emission.n_regressors else emission.means[..., None][..., :0]
    centre, matrices = emission.centre.numpy(force=True), emission.lag_matrices.numpy(force=True)
    return centre, matrices, gains.numpy(force=True)


def _recent(emission: Any, past: Array) -> Array:
    """The frames that lags can reach, latest first and about the centre: [max lag, D]."""
    recent = np.zeros((max(emission.lags), emission.n_features))
    if len(past):
        recent[: len(past)] = past[::-1][: len(recent)] - emission.centre.numpy(force=True)
    return recent
