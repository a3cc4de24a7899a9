"""A scikit-learn classifier of whole sequences, with one model for each class."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.base import BaseHMM
from seqmodels.arrays.input.labels import Names, labels_as_array, names_in, split_items
from seqmodels.arrays.input.matching import by_index
from seqmodels.arrays.input.observations import Observations
from seqmodels.arrays.input.sequences import Order, as_sequences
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
                A dict, a groupby or a DataFrame with an `(id, time)` MultiIndex has one for each
                subject, in the dict's order or else sorted.
            y: The class label `[B]` of each sequence. A dict or a Series is matched with the
                subjects, or with the index of `X`.

        Returns:
            The classifier itself.
        """
        check_choice("priors", self.priors, ("uniform", "counts"))
        found = names_in(_rows(X)[0])
        self.names_ = Names(found.columns, found.string_alphabets)
        sequences, y = self._sequences(X), _class_labels(y, X)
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
            Log probabilities `[B, C]`, in the order of `classes_`. A sequence that no class's
            transitions allow gets the priors.

        Raises:
            SeqmodelsError: If a frame's value leaves a sequence impossible under every class.
        """
        check_is_fitted(self)
        sequences = self._sequences(X)
        scores = torch.stack([_log_probs(model, sequences) for model in self.models_], 1).cpu()
        for i in scores.isneginf().all(1).nonzero()[:, 0].tolist():
            for model in self.models_:
                if isinstance(model, BaseHMM):
                    Observations.of(model, {i: sequences[i]}).check_values()
            scores[i] = 0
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

    def _sequences(self, items: Any) -> list[Any]:
        """Convert each item to a tensor `[T, D]`, using the training columns and symbol codes.

        An HMM reads pandas objects and labels itself, so it gets those as they are.
        """
        order: Order = getattr(self.model, "_row_order", "time")
        sequences = []
        for row in _rows(items)[0]:
            is_labels = isinstance(row, np.ndarray) and row.dtype.kind in "OUT"
            if isinstance(self.model, BaseHMM) and (is_labels or hasattr(row, "isna")):
                sequences.append(row)
            else:
                missing = order == "time" or isinstance(self.model, BaseHMM)
                data = as_sequences(row, missing=missing, names=self.names_, order=order)
                sequences.append(data.frames)
        return sequences


def _log_probs(model: Any, sequences: list[Any]) -> Tensor:
    """Return one class's log-likelihoods `[B]`, with minus infinity for an impossible value."""
    if not isinstance(model, BaseHMM):
        return torch.as_tensor(model.log_prob(sequences))
    obs = Observations.of(model, sequences)
    obs.checks_values = False
    return obs.log_likelihoods()


def _rows(items: Any) -> tuple[list[Any], tuple[Any, ...]]:
    """Return `items` as a non-empty list of sequences, and their subjects if they have any.

    Each string is split into its letters.
    """
    rows, _, origin = split_items(items, Names())
    if not origin.keys:
        rows = items.to_numpy() if hasattr(items, "to_numpy") else items
    if not len(rows):
        raise SeqmodelsError("expected at least 1 sequence, got 0")
    return [labels_as_array(list(v) if isinstance(v, str) else v) for v in rows], origin.keys


def _class_labels(y: Any, items: Any) -> np.ndarray:
    """Return the class of each sequence in `items`, matching a dict or a Series by its keys."""
    keys = _rows(items)[1]
    if keys and (isinstance(y, Mapping) or (hasattr(y, "iloc") and any(key in y for key in keys))):
        if absent := [key for key in keys if key not in y]:
            raise SeqmodelsError(f"expected a class for each subject, got none for {absent[0]!r}")
        return np.asarray([y[key] for key in keys])
    return np.asarray(
        by_index(y, items.index if hasattr(items, "iloc") and not keys else None, "y")
    )
