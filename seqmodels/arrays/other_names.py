"""Errors that give our name for an argument that another library calls something else."""

import inspect
from collections.abc import Callable
from difflib import get_close_matches
from functools import wraps
from typing import Any, TypeVar, cast

from seqmodels.base.errors import SeqmodelsError

Function = TypeVar("Function", bound=Callable[..., Any])

# From hmmlearn and statsmodels, then from dtaidistance, tslearn, librosa and R's dtw.
OURS = {
    "`covariance`": "covariance_type switching_variance",
    "`n_components`": "n_mix",
    "`n_states`": "k_regimes",
    "`seed`": "random_state",
    "`max_iter` of `fit`": "n_iter maxiter",
    "`tol` of `fit`": "tol",
    "`progress` of `fit`": "verbose",
    "`regressors` of `fit`": "exog",
    "`covariates` of `fit`": "exog_tvtp",
    "`sharing`": "switching_ar",
    "`band`": "window window_size radius sakoe_chiba_radius global_constraint band_rad",
    "`distance`": "metric dist dist_method inner_dist",
    "`steps`": "step_pattern",
    "the function `dtw_search`": "subseq open_begin open_end psi",
}


class UnknownArgument(SeqmodelsError, TypeError):
    """A TypeError too, as Python's own is."""


def names_checked(function: Function) -> Function:
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @wraps(function)
    def checked(*values: Any, **named: Any) -> Any:
        for name in named.keys() - known:
            ours = [own for own, theirs in OURS.items() if name in theirs.split()]
            ours += [f"`{own}`" for own in get_close_matches(name, known, 1)]
            advice = f"ours is {ours[0]}" if ours else f"it takes {', '.join(known)}"
            title = function.__qualname__.removesuffix(".__init__")
            raise UnknownArgument(f"{title} has no argument `{name}`; {advice}")
        return function(*values, **named)

    return cast(Function, checked)
