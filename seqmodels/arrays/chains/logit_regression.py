"""The M-step of transitions that have no closed form: those with covariates or a stationary start.

    P(j | i, z) = softmax_j(weights[i,j] @ z)
    maximise  sum_t sum_ij moves[t,i,j] log P(j | i, z[t])
            + sum_b starts[b] @ log pi(P(first z[b]))

where pi is a matrix's stationary distribution. Any gain will do for EM, so one step is taken.
"""

import numpy as np
from numpy import ndarray as Array

MAX_STEP = 3.0  # in any weight, for inputs of about unit size
HALVINGS = 12


def improve_logits(
    weights: Array, free: Array, inputs: Array, moves: Array, first_inputs: Array, starts: Array
) -> Array:
    """A step of Newton's method in the `free` entries of `weights` [N,N,K], halved until it gains.

    `moves` [F,N,N] are the counts under `inputs` [F,K], and `starts` [B,N] those of stationary
    starts under `first_inputs` [B,K]. A weight of minus infinity on the input 1 forbids its move.
    """
    (n, _, k), allowed = weights.shape, np.isfinite(weights).all(2)

    def log_matrices(values: Array, z: Array) -> Array:
        finite = np.where(allowed[..., None], values, 0).reshape(-1, k)
        logits = np.where(allowed, (z @ finite.T).reshape(-1, n, n), -1e30)
        logits -= logits.max(2, keepdims=True)
        return logits - np.log(np.exp(logits).sum(2, keepdims=True))

    def measure(values: Array) -> tuple[float, Array, Array]:
        """The objective, the matrices [F,N,N], and the starts' gradient in the logits [B,N,N]."""
        logs = log_matrices(values, inputs)
        level, slopes = _stationary_term(np.exp(log_matrices(values, first_inputs)), starts)
        return level + float((moves * logs).sum(where=allowed)), np.exp(logs), slopes

    level, chances, start_slopes = measure(weights)
    expected = moves.sum(2, keepdims=True) * chances
    gradient = np.tensordot(moves - expected, inputs, (0, 0))
    gradient += np.tensordot(start_slopes, first_inputs, (0, 0))
    step = np.zeros_like(gradient)
    for i, own in enumerate(free.reshape(n, -1)):
        weighted, plain = (v[:, i, :, None] * inputs[:, None] for v in (expected, chances))
        curvature = -weighted.reshape(-1, n * k).T @ plain.reshape(-1, n * k)
        diagonal_blocks = np.tensordot(weighted, inputs, (0, 0))
        curvature.reshape(n, k, n, k)[range(n), :, range(n)] += diagonal_blocks
        # The damping also settles the shift of all a row's logits, which changes nothing.
        damping = 1e-9 * (1 + np.trace(curvature)) + 0.01 * np.abs(gradient[i].ravel()[own])
        found = np.linalg.solve(curvature[own][:, own] + np.diag(damping), gradient[i].ravel()[own])
        step[i].flat[own] = found * MAX_STEP / np.abs(found).max(initial=MAX_STEP)
    for halving in range(HALVINGS):
        if measure(trial := weights + step / 2**halving)[0] >= level:
            return trial
    return weights


def _stationary_term(matrices: Array, starts: Array) -> tuple[float, Array]:
    """With M = I - P + 1, pi @ M = 1, and so d pi = pi @ dP @ inv(M)."""
    if not len(starts):
        return 0.0, matrices
    try:
        inverse = np.linalg.inv(np.eye(starts.shape[1]) - matrices + 1)
    except np.linalg.LinAlgError:
        return -np.inf, 0 * matrices
    pi = inverse.sum(1).clip(1e-300)
    values = (inverse @ (starts / pi)[..., None]).mT
    slopes = pi[..., None] * matrices * (values - (matrices * values).sum(2, keepdims=True))
    return float((starts * np.log(pi)).sum()), slopes
