"""Lattice-free MMI as a loss function for a user's own training loop."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.tracing import not_compiled
from seqmodels.data.text.words import split_words
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.recursion import log_likelihood
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.denominators import compile_denominator, estimate_unit_denominator


class LatticeFreeLoss:
    """The lattice-free MMI loss, for any network that scores a recogniser's states (pdf-ids).

    The denominator graph accepts any sequence of the recogniser's units, weighted by an n-gram of
    the units in the training texts. Call the object as `loss(scores, lengths, texts)`.

    Args:
        recogniser: The recogniser whose lexicon, units and topology define the graphs.
        texts: The training transcripts, from which the n-gram is estimated.
        order: The order of the n-gram. Default 3.

    Examples:
        >>> import torch, seqmodels
        >>> recogniser = seqmodels.load("model.ckpt")
        >>> loss = seqmodels.LatticeFreeLoss(recogniser, ["one two", "seven", "two seven"])
        >>> scores = torch.zeros(1, 50, recogniser.model.topology.n_columns, requires_grad=True)
        >>> loss(scores, [50], ["seven"]).sum().backward()
        >>> scores.grad.shape == scores.shape
        True
    """

    def __init__(self, recogniser: Recogniser, texts: Iterable[str], order: int = 3) -> None:
        self._recogniser, self._topology = recogniser, recogniser.model.topology
        self._variants: dict = {}
        if not (sentences := self._split_texts(texts)):
            raise SeqmodelsError("the n-gram of units needs some training texts")
        self._units = estimate_unit_denominator(recogniser, sentences, self._variants, order)
        self._denominator = compile_denominator(self._topology, self._units)

    def __call__(self, scores: Tensor, lengths: Any, texts: Sequence[str]) -> Tensor:
        """Compute the negative log posterior of each clip's transcript.

        Args:
            scores: The network's log scores `[B, T, U]`, for the recogniser's U pdf-ids.
            lengths: The number of frames in each clip `[B]`.
            texts: The transcript of each clip.

        Returns:
            The losses `[B]`. A loss is infinite, with no gradient, if the clip is too short for its
            transcript.
        """
        numerator, denominator = (
            log_likelihood(graphs, scores, lengths) for graphs in self._graphs(texts, scores.device)
        )
        return (denominator - numerator).masked_fill(numerator == -torch.inf, torch.inf)

    @not_compiled
    def _graphs(self, texts: Sequence[str], device: torch.device) -> tuple[GraphBatch, GraphBatch]:
        """Return the numerator and the denominator graph of each text."""
        sentences = self._split_texts(texts)
        graphs = [self._topology.compile(self._units.numerator(words)) for words in sentences]
        self._denominator = self._denominator.to(device)
        return GraphBatch.of(graphs), self._denominator.repeat_first_graph(len(graphs))

    def _split_texts(self, texts: Iterable[str]) -> list[tuple[str, ...]]:
        """Split each text into words, and cache the pronunciations of new words."""
        if isinstance(texts, str):
            raise SeqmodelsError(f"expected a list of texts, got {texts!r:.80}")
        sentences = [split_words(text, self._recogniser.spellings) for text in texts]
        new = {word for words in sentences for word in words} - self._variants.keys()
        self._variants.update(self._recogniser.variants(new))
        return sentences
