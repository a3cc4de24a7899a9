"""The interface of a distribution whose parameters may differ from frame to frame."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Self

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Emission


class Parametric(Emission):
    """An emission that can be the response distribution of a regression.

    Its first parameter is the location, which is stored on the scale of the link function, such as
    a log or a logit. Parameters are `[U, K]`, or `[N, U, K]` for N frames in a copy that
    `with_parameters` makes.

    Attributes:
        support: A description of the valid values, for error messages.
        fill_value: A valid value that replaces missing values and padding.
        is_discrete: Whether the distribution has a mass function instead of a density.
        has_softmax: Whether the location is the logits of one distribution over K categories,
            instead of a value for each of K independent features.
    """

    n_features: int
    accepts_gaps = True
    fill_value = 0.0
    has_softmax = False
    support: Any = "finite numbers"

    def supports(self, x: Tensor) -> Tensor:
        """Return a mask of the values of `x` that are in the distribution's support."""
        return x.isfinite()

    def supports_all(self, x: Tensor) -> bool:
        """Return whether each value of `x` is in the distribution's support, or is NaN."""
        return bool((self.supports(x) | x.isnan()).all())

    def check_support(self, x: Tensor) -> None:
        """Raise `SeqmodelsError` if a value of `x` is neither in the support nor NaN."""
        if not self.supports_all(x):
            raise self._unsupported(x)

    def known_values(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Flatten and validate frames `[B, T, D]`; also return a mask of the observed values."""
        raise NotImplementedError

    def log_densities(self, x: Tensor) -> Tensor:
        """Compute float64 log densities `[N, U, D]` of valid values `[N, 1, D]`.

        The result is `[N, U, 1]` if the features are not independent.
        """
        raise NotImplementedError

    def cdf(self) -> Callable[[Array], Array]:
        """Return a function from values `[..., 1, D]` to each state's P(X <= x), `[..., U, D]`."""
        raise NotImplementedError

    def location_shift(self, predictor: Tensor) -> Tensor:
        """Convert a regression's linear predictor to the amount that is added to the location."""
        return predictor

    def bounds(self) -> dict[str, tuple[Any, Any]]:
        """Return the least and greatest stored values of the parameters that have limits."""
        return {}

    def location_parameters(self) -> list[Tensor]:
        return [next(self.parameters())]

    def with_parameters(self, values: Mapping[str, Tensor]) -> Self:
        """Return a shallow copy whose parameters are the tensors `values`."""
        view = copy(self)
        vars(view)["_parameters"] = dict(values)
        return view

    def sample_each(self, rng: np.random.Generator) -> Array:
        """Draw one frame from each row of the parameters."""
        return self.sample(np.arange(len(self.location_parameters()[0])), rng)

    def forecast_cdf(self, weights: Array, regressors: Array) -> Callable[[Array], Array]:
        cdf = self.cdf()
        return lambda x: (cdf(x[..., None, :]) * weights[..., None]).sum(-2)

    def _unsupported(self, x: Tensor) -> SeqmodelsError:
        """Return the error that names the first value of `x` that is outside the support."""
        wrong = x[~self.supports(x) & ~x.isnan()]
        return SeqmodelsError(f"expected {self.support}, got {wrong[0]:g}")
