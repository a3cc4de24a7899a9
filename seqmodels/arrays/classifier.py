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
    """A scikit-learn classifier that fits one copy of a sequence model to each class.

    A sequence is assigned to the class with the highest log-likelihood plus log prior. In a
    parameter search, the model's constructor arguments are named like `model__n_states`. Changing
    one rebuilds the model, without any parameters that were set by hand. It needs scikit-learn.

    Args:
        model: Any object with `fit(sequences, **fit_options)` and `log_prob(sequences)`, such as an
            `HMM` or a `DTW`. If it has `prepare(sequences)`, that is first called with the data of
            all classes.
        priors: "uniform", or "counts" for each class's frequency in the training set.
        fit_options: Keyword arguments for the model's `fit`.

    Attributes:
        classes_: The sorted class labels `[C]`.
        models_: The fitted model of each class.
        log_priors_: The log prior `[C]` of each class.

    Examples:
        >>> from seqmodels import MarkovChain, SequenceClassifier
        >>> X, y = [[0, 1, 0, 1, 0], [0, 0, 0, 1, 1, 1]], ["alternating", "persistent"]
        >>> classifier = SequenceClassifier(MarkovChain(2, smoothing=0.5)).fit(X, y)
        >>> classifier.predict([[1, 1, 1, 1]]).tolist()
        ['persistent']
    """

    def __init__(
        self, model: Any, priors: str = "uniform", fit_options: dict[str, Any] | None = None
    ) -> None:
        self.model, self.priors, self.fit_options = model, priors, fit_options

    def fit(self, X: Any, y: Any) -> Self:
        """Fit a copy of the model to the sequences of each class.

        Args:
            X: B sequences, each `[T]` or `[T, D]` or a string of letters. Their lengths may differ.
            y: The class label `[B]` of each sequence.

        Returns:
            The classifier itself.
        """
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
        for label, model in enumerate(self.models_):
            members = [sequences[item] for item in np.flatnonzero(classes == label)]
            model.fit(members, **(self.fit_options or {}))
        weights = counts if self.priors == "counts" else np.ones(len(counts))
        self.log_priors_ = np.log(weights / weights.sum())
        return self

    @torch.no_grad()
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Compute the log posterior probability of each class.

        Args:
            X: B sequences, as for `fit`.

        Returns:
            Log probabilities `[B, C]`, in the order of `classes_`. A sequence that is impossible
            under every class gets the priors.
        """
        check_is_fitted(self)
        sequences = self._sequences(X)
        by_class = [torch.as_tensor(model.log_prob(sequences)) for model in self.models_]
        scores = torch.stack(by_class, 1).cpu()
        scores[scores.isneginf().all(1)] = 0
        return (scores + torch.from_numpy(self.log_priors_)).log_softmax(1).numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        """Compute the posterior probability of each class.

        Args:
            X: B sequences, as for `fit`.

        Returns:
            Probabilities `[B, C]`, in the order of `classes_`.
        """
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """Find the most probable class of each sequence.

        Args:
            X: B sequences, as for `fit`.

        Returns:
            Class labels `[B]`.
        """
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
        """Convert each item to a tensor `[T, D]`, using the training columns and symbol codes."""
        return [as_sequences(row, missing=True, names=self.names_).frames for row in _rows(items)]


def _rows(items: Any) -> list[Any]:
    """Return `items` as a non-empty list of sequences, with each string split into its letters."""
    rows = items.to_numpy() if hasattr(items, "to_numpy") else items
    if not len(rows):
        raise SeqmodelsError("expected at least 1 sequence, got 0")
    return [list(row) if isinstance(row, str) else row for row in rows]
