"""Lattice-free MMI as a loss function, for those who bring their own loop."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.text.words import split_words
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.recursion import log_likelihood
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.denominators import competing_units, compiled_rivals


class LatticeFreeLoss:
    """On the recogniser's units and columns. Any units compete with a transcript, under an n-gram
    of `order` that is estimated from the training `texts`."""

    def __init__(self, recogniser: Recogniser, texts: Iterable[str], order: int = 3) -> None:
        self._recogniser, self._topology = recogniser, recogniser.model.topology
        self._variants: dict = {}
        if not (sentences := self._sentences(texts)):
            raise SeqmodelsError("the n-gram of units needs some training texts")
        self._units = competing_units(recogniser, sentences, self._variants, order)
        self._rivals = compiled_rivals(self._topology, self._units)

    def __call__(self, scores: Tensor, lengths: Any, texts: Sequence[str]) -> Tensor:
        """Minus each text's log posterior [B] under scores [B,T,U].

        It is infinite, with no gradient, where a clip is too short for its text.
        """
        graphs = [self._topology.compile(self._units.numerator(w)) for w in self._sentences(texts)]
        said = log_likelihood(GraphBatch.of(graphs), scores, lengths)
        self._rivals = self._rivals.to(scores.device)
        anything = log_likelihood(self._rivals.for_all(len(scores)), scores, lengths)
        return (anything - said).masked_fill(said == -torch.inf, torch.inf)

    def _sentences(self, texts: Iterable[str]) -> list[tuple[str, ...]]:
        if isinstance(texts, str):
            raise SeqmodelsError(f"expected a list of texts, got {texts!r:.80}")
        sentences = [split_words(text, self._recogniser.spellings) for text in texts]
        new = {word for words in sentences for word in words} - self._variants.keys()
        self._variants.update(self._recogniser.variants(new))
        return sentences
