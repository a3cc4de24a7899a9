"""The choice of an HMM's number of states, by information criteria and held-out likelihood."""

import inspect
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from seqmodels.arrays.analysis import StatisticalAnalysis
from seqmodels.arrays.input.observations import Observations
from seqmodels.arrays.output import import_pandas
from seqmodels.arrays.summary import align_columns, html_table
from seqmodels.base.errors import SeqmodelsError, check_choice, check_counts

MIN_SEQUENCES = 5  # with fewer, the end of each sequence is held out instead of whole sequences
INPUTS = ("labels", "regressors", "covariates", "times", "start_covariates")


class Candidate(NamedTuple):
    """The scores of one number of states. `held_out` is a log-likelihood per frame, or NaN."""

    n_states: int
    n_parameters: int
    log_likelihood: float
    aic: float
    bic: float
    held_out: float
    converged: bool


@dataclass(frozen=True, repr=False)
class Selection:
    """The result of `select`, which prints as a table with a star at each criterion's best.

    Attributes:
        rows: Each candidate's `n_states`, `n_parameters`, `log_likelihood`, `aic`, `bic`,
            `held_out` log-likelihood per frame, and whether its fit `converged`.
        models: The models fitted to all the data, by their number of states.
    """

    rows: tuple[Candidate, ...]
    models: dict[int, Any]

    def best(self, by: str = "bic") -> Any:
        """Return the fitted model that is best `by` "bic", "aic" or "held_out"."""
        check_choice("by", by, ("bic", "aic", "held_out"))
        if (row := self._best_row(by)) is None:
            raise SeqmodelsError("no frames were held out; call `select` with held_out above 0")
        return self.models[row.n_states]

    def to_frame(self) -> Any:
        """Return the table as a DataFrame, indexed by the number of states."""
        return import_pandas().DataFrame(self.rows).set_index("n_states")

    def __repr__(self) -> str:
        return align_columns(self._cells())

    def _repr_html_(self) -> str:
        return html_table(self._cells())

    def _best_row(self, by: str) -> Candidate | None:
        rows = [row for row in self.rows if not math.isnan(getattr(row, by))]
        choose = max if by == "held_out" else min
        return choose(rows, key=lambda row: getattr(row, by)) if rows else None

    def _cells(self) -> list[list[str]]:
        def score(row: Candidate, by: str, digits: int) -> str:
            text = "-" if math.isnan(value := getattr(row, by)) else f"{value:.{digits}f}"
            return text + ("*" if row is self._best_row(by) else " ")

        cells = [
            ["states", "parameters", "log-likelihood", "AIC ", "BIC ", "held out ", "converged"]
        ]
        for row in self.rows:
            scores = score(row, "aic", 2), score(row, "bic", 2), score(row, "held_out", 4)
            sizes = str(row.n_states), str(row.n_parameters), f"{row.log_likelihood:.3f}"
            cells.append([*sizes, *scores, "yes" if row.converged else "no"])
        return cells


def select(
    model: Any,
    x: Any,
    n_states: Iterable[int] = (1, 2, 3, 4),
    lengths: Any = None,
    *,
    held_out: float = 0.2,
    **options: Any,
) -> Selection:
    """Fit a model with each number of states, and tabulate AIC, BIC and held-out likelihood.

    Each model is fitted twice: to all the data, and without the part that is held out. With five
    sequences or more, that is a random set of whole sequences, which the model's `seed` chooses.
    Otherwise it is the end of each sequence, which is scored given the frames before it.

    Args:
        model: An `HMM` or `ARHMM` whose constructor arguments are copied, but for the number of
            states; it is not changed, and its parameters are not used. Or a function from a number
            of states to a new model, which may set and freeze parameters.
        x: One sequence, `[T]` or `[T, D]`, or several in any form that `HMM` lists.
        n_states: The numbers of states to compare.
        lengths: The length `[B]` of each sequence, if `x` is padded or concatenated.
        held_out: The fraction of the sequences or frames to hold out. 0 skips the second fit.
        **options: Arguments of `HMM.fit`, such as `regressors`, `covariates` and `n_starts`.

    Returns:
        An object that prints as a table. `best(by="bic")` returns the fitted model that is best by
        "bic", "aic" or "held_out"; `models` has them all, by number of states; and `to_frame()`
        returns a DataFrame. The held-out score is a log-likelihood per frame, so higher is better.

    Examples:
        >>> from seqmodels import HMM, select
        >>> counts = ([1, 0, 2, 1, 1] * 2 + [19, 22, 18, 21, 20] * 2) * 3
        >>> select(HMM(1, emission="poisson"), counts, [1, 2, 3]).best("bic").n_states
        2
    """
    if not isinstance(n_states, Iterable) or not (counts := list(dict.fromkeys(n_states))):
        raise SeqmodelsError(f"expected n_states such as range(1, 5), got {n_states!r}")
    for count in counts:
        check_counts(n_states=count)
    if not 0 <= held_out < 1:
        raise SeqmodelsError(f"expected held_out as a fraction from 0 to below 1, got {held_out}")
    rows, models = [], {}
    for count in map(int, counts):
        fitted = models[count] = _new_model(model, count).fit(x, lengths, **options)
        obs = Observations.of(fitted, x, lengths, *map(options.get, INPUTS))
        scores = {k: v for k, v in fitted._criteria(obs).items() if k in Candidate._fields}
        scores["held_out"] = math.nan
        if held_out:
            spare = _new_model(model, count)
            scores["held_out"] = _held_out_score(spare, x, lengths, held_out, options)
        rows.append(Candidate(count, converged=fitted.report.converged, **scores))
    return Selection(tuple(rows), models)


def _new_model(model: Any, n_states: int) -> Any:
    if isinstance(model, StatisticalAnalysis):
        if model.family is None or model.allowed is not None:
            raise SeqmodelsError(
                "a custom emission or `allowed` fixes the number of states; give `select` a "
                "function from the number of states to a model"
            )
        return type(model)(**{**model.settings(), "n_states": n_states})
    if not (callable(model) and isinstance(built := model(n_states), StatisticalAnalysis)):
        raise SeqmodelsError(f"expected an HMM, or a function that builds one, got {model!r:.80}")
    return built


@torch.no_grad()
def _held_out_score(
    model: Any, x: Any, lengths: Any, share: float, options: dict[str, Any]
) -> float:
    """Fit `model` without a `share` of the data, and return its log-likelihood per frame."""
    call = inspect.signature(model.fit).bind(x, lengths, **options)
    call.apply_defaults()
    settings = {k: v for k, v in call.arguments.items() if k not in ("x", "lengths", *INPUTS)}
    obs = model._prepared_observations(x, lengths, *map(options.get, INPUTS))
    sizes = obs.data.lengths.numpy()
    if len(sizes) >= MIN_SEQUENCES or (model.ends and len(sizes) > 1):
        count = np.clip(round(share * len(sizes)), 1, len(sizes) - 1)
        kept = sizes * (np.random.default_rng(model.seed).permutation(len(sizes)) >= count)
    else:
        kept = np.ceil((1 - share) * sizes).astype(int)
    times = np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)
    training = obs.subset(np.flatnonzero(times < kept.repeat(sizes)), kept[kept > 0])
    model._fit(training, **settings)
    whole, part = (model._criteria(v) for v in (obs.subset(np.arange(len(times)), sizes), training))
    if (n_frames := whole["n_frames"] - part["n_frames"]) == 0:
        raise SeqmodelsError(f"held_out={share} leaves no observed frame to score; raise it")
    return (whole["log_likelihood"] - part["log_likelihood"]) / n_frames
