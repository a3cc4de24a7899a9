"""A scikit-learn classifier of whole sequences, with one model for each class."""

from copy import deepcopy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.input.labels import names_in
from seqmodels.arrays.input.sequences import as_sequences
from seqmodels.base.errors import SeqmodelsError, check_choice
from seqmodels.base.serialisation import Serialisable

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("SequenceClassifier needs scikit-learn: pip install scikit-learn") from error


class SequenceClassifier(ClassifierMixin, BaseEstimator):
    """Fits a copy of `model` to each class, and picks the class whose copy scores highest.

    `model` is anything with `fit(sequences, **fit_options)` and `log_prob(sequences)`. `priors` is
    "uniform", or "counts" for the classes' shares of the training set. Each item of `X` is one
    sequence. A search names the model's arguments as `model__n_states`; changing one builds the
    model anew, without any tables that were set by hand.
    """

    def __init__(
        self, model: Any, priors: str = "uniform", fit_options: dict[str, Any] | None = None
    ) -> None:
        self.model, self.priors, self.fit_options = model, priors, fit_options

    def fit(self, X: Any, y: Any) -> Self:
        check_choice("priors", self.priors, ("uniform", "counts"))
        self.names_ = names_in(_rows(X))
        sequences, y = self._sequences(X), np.asarray(y)
        if y.shape != (len(sequences),):
            raise SeqmodelsError(f"expected {len(sequences)} labels, got shape {list(y.shape)}")
        template = deepcopy(self.model)
        if hasattr(template, "prepare"):  # so that all classes share one alphabet
            template.prepare(sequences)
        self.classes_, classes, counts = np.unique(y, return_inverse=True, return_counts=True)
        self.models_ = [deepcopy(template) for _ in counts]
        for place, model in enumerate(self.models_):
            own = [sequences[item] for item in np.flatnonzero(classes == place)]
            model.fit(own, **(self.fit_options or {}))
        weights = counts if self.priors == "counts" else np.ones(len(counts))
        self.log_priors_ = np.log(weights / weights.sum())
        return self

    @torch.no_grad()
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """[B,C], in the order of `classes_`. A sequence that no class allows gets the priors."""
        check_is_fitted(self)
        sequences = self._sequences(X)
        scores = torch.stack(
            [torch.as_tensor(model.log_prob(sequences)) for model in self.models_], 1
        ).cpu()
        scores[scores.isneginf().all(1)] = 0
        return (scores + torch.from_numpy(self.log_priors_)).log_softmax(1).numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        settings = self.model.settings() if deep and isinstance(self.model, Serialisable) else {}
        return super().get_params(deep) | {f"model__{k}": v for k, v in settings.items()}

    def set_params(self, **params: Any) -> Self:
        self.model = params.pop("model", self.model)
        nested = [name for name in params if name.startswith("model__")]
        if nested and isinstance(self.model, Serialisable):
            settings = self.model.settings()
            for name in nested:
                check_choice("the model's argument", name.removeprefix("model__"), tuple(settings))
                settings[name.removeprefix("model__")] = params.pop(name)
            self.model = type(self.model)(**settings)
        return super().set_params(**params)

    def _sequences(self, items: Any) -> list[Tensor]:
        """With the columns and the labels' numbers that the training set had."""
        return [as_sequences(row, missing=True, names=self.names_).frames for row in _rows(items)]


def _rows(items: Any) -> list[Any]:
    rows = items.to_numpy() if hasattr(items, "to_numpy") else items
    if not len(rows):
        raise SeqmodelsError("expected at least 1 sequence, got 0")
    return [list(row) if isinstance(row, str) else row for row in rows]
