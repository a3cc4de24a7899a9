"""The M-step for transitions with covariates or a stationary start, which has no closed form.

    P(j | i, z) = softmax_j(weights[i,j] @ z)
    maximise  sum_t sum_ij moves[t,i,j] log P(j | i, z[t])
            + sum_b starts[b] @ log pi(P(first z[b]))

where pi is the long-run distribution of the states. Generalised EM needs only an improvement, so
one Newton step is taken.
"""

import numpy as np
from numpy import ndarray as Array

MAX_STEP = 3.0  # the largest change in a weight, for standardised inputs
MAX_HALVINGS = 12


def improve_logits(
    weights: Array, free: Array, inputs: Array, moves: Array,
    first_inputs: Array, starts: Array, visits: Array,
) -> Array:  # fmt: skip
    """Take one damped Newton step on a multinomial logit of transitions, with backtracking.

    Args:
        weights: The coefficients `[R, N, K]` of K inputs, of which the first is the constant 1, for
            R rows of transitions. An intercept of minus infinity forbids its transition.
        free: A mask `[R, N, K]` of the weights that may change.
        inputs: The inputs `[F, K]` at each frame.
        moves: The expected transition counts `[F, R, N]` at each frame.
        first_inputs: The inputs `[B, K]` at the first frames of sequences with a stationary start.
        starts: The expected counts `[B, N]` of those sequences' initial states.
        visits: The mean number of frames `[N]` from entering each state to the next transition.

    Returns:
        The new weights, or the old ones if every step size lowers the objective.
    """
    (r, n, k), allowed = weights.shape, np.isfinite(weights).all(2)

    def log_matrices(values: Array, z: Array) -> Array:
        finite = np.where(allowed[..., None], values, 0).reshape(-1, k)
        logits = np.where(allowed, (z @ finite.T).reshape(-1, r, n), -1e30)
        logits -= logits.max(2, keepdims=True)
        return logits - np.log(np.exp(logits).sum(2, keepdims=True))

    def evaluate(values: Array) -> tuple[float, Array, Array]:
        """Return the objective, the transition matrices `[F, N, N]`, and the gradient `[B, N, N]`
        of the stationary-start term with respect to the logits.
        """
        logs = log_matrices(values, inputs)
        firsts = np.exp(log_matrices(values, first_inputs))
        objective, slopes = _stationary_term(firsts, starts, visits)
        return objective + float((moves * logs).sum(where=allowed)), np.exp(logs), slopes

    objective, probs, start_slopes = evaluate(weights)
    expected = moves.sum(2, keepdims=True) * probs
    gradient = np.tensordot(moves - expected, inputs, (0, 0))
    gradient += np.tensordot(start_slopes, first_inputs, (0, 0))
    step = np.zeros_like(gradient)
    for i, mask in enumerate(free.reshape(r, -1)):
        weighted, plain = (v[:, i, :, None] * inputs[:, None] for v in (expected, probs))
        curvature = -weighted.reshape(-1, n * k).T @ plain.reshape(-1, n * k)
        diagonal_blocks = np.tensordot(weighted, inputs, (0, 0))
        curvature.reshape(n, k, n, k)[range(n), :, range(n)] += diagonal_blocks
        slope = gradient[i].ravel()[mask]
        # Damping also removes the singularity from adding a constant to a row's logits.
        damping = 1e-9 * (1 + np.trace(curvature)) + 0.01 * np.abs(slope)
        newton = np.linalg.solve(curvature[mask][:, mask] + np.diag(damping), slope)
        step[i].flat[mask] = newton * MAX_STEP / np.abs(newton).max(initial=MAX_STEP)
    for halving in range(MAX_HALVINGS):
        if evaluate(trial := weights + step / 2**halving)[0] >= objective:
            return trial
    return weights


def _stationary_term(matrices: Array, starts: Array, visits: Array) -> tuple[float, Array]:
    """Return the log-likelihood of initial-state counts `[B, N]` under the stationary distributions
    of transition `matrices` `[B, N, N]`, and its gradient with respect to their logits.

    With M = I - P + 1, the stationary distribution solves pi @ M = 1, so d pi = pi @ dP @ inv(M).
    Each state's share is weighted by the mean length `[N]` of its `visits`.
    """
    if not len(starts):
        return 0.0, matrices
    try:
        inverse = np.linalg.inv(np.eye(starts.shape[1]) - matrices + 1)
    except np.linalg.LinAlgError:
        return -np.inf, 0 * matrices
    pi = inverse.sum(1).clip(1e-300)
    scales = visits / (pi @ visits)[:, None]
    values = (inverse @ (starts / pi - starts.sum(1, keepdims=True) * scales)[..., None]).mT
    slopes = pi[..., None] * matrices * (values - (matrices * values).sum(2, keepdims=True))
    return float((starts * np.log(pi * scales)).sum()), slopes
