"""The recogniser as a layer of torch: batches and texts in, tensors with gradients out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.core.model import Scores
from seqmodels.data.text.words import split_words
from seqmodels.decoding.decoder import Decoder
from seqmodels.emissions.frames import fill_padding
from seqmodels.features.clips import ClipSet
from seqmodels.features.waveforms import checked_lengths, waveform_features
from seqmodels.graphs.denominator import standing_competition
from seqmodels.objectives.base import Batch, Objective
from seqmodels.objectives.choice import chosen_objective
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.recursion import BestPath, Posteriors

Speakers = Sequence[Any] | None
Sentences = list[tuple[str, ...]]


class BatchedRecogniser(Decoder):
    """`x` is a padded batch of waveforms [B,N] at `sample_rate`, or of `features` [B,T,D], with
    `lengths` [B] in samples or frames. `texts` holds a string for each clip.

    Each clip is taken alone and unadapted, unless `speakers` names who spoke each waveform. A
    speaker's clips are then normalised together and adapted; the adaptation is held fixed in the
    gradient.
    """

    def forward(self, x: Tensor, lengths: Any = None, speakers: Speakers = None) -> Scores:
        return self._scores(x, lengths, speakers, None)

    def features(
        self, waveforms: Tensor, lengths: Any = None, speakers: Speakers = None
    ) -> tuple[Tensor, Tensor]:
        """The part that cannot learn: features [B,T,D] and their lengths [B]."""
        return self._features(waveforms, lengths, speakers, None)[:2]

    def log_prob(
        self, x: Tensor, lengths: Any, texts: Sequence[str], speakers: Speakers = None
    ) -> Tensor:
        """The log total [B] of the paths that say each text; minus infinity if it is too long."""
        return self.model.log_prob(*self._problem(x, lengths, texts, speakers))

    @torch.no_grad()
    def posteriors(
        self, x: Tensor, lengths: Any, texts: Sequence[str], speakers: Speakers = None
    ) -> Posteriors:
        return self.model.posteriors(*self._problem(x, lengths, texts, speakers))

    def best_path(
        self, x: Tensor, lengths: Any, texts: Sequence[str], speakers: Speakers = None
    ) -> BestPath:
        return self.model.best_path(*self._problem(x, lengths, texts, speakers))

    def loss(
        self,
        x: Tensor,
        lengths: Any,
        texts: Sequence[str],
        objective: str | Objective = "mmi",
        speakers: Speakers = None,
    ) -> Tensor:
        """A scalar to minimise, in nats a frame. A clip too short for its text adds nothing.

        "mmi" is minus the log posterior of the texts, and "em" minus their log-likelihood.
        """
        objective = chosen_objective(objective)
        sentences = _sentences(texts, len(x), self.spellings)
        features, lengths, _ = self._features(x, lengths, speakers, sentences)
        if objective.needs in ("competitors", "units"):
            batch = Batch(features, lengths, *self._competition(sentences))
        else:
            batch = Batch(features, lengths, self._graphs(sentences))
        loss = objective.loss(self.model, batch.to(features.device))
        if loss.failed.all():
            raise SeqmodelsError("every clip is too short for its text")
        return loss.per_frame.to(features.dtype)

    def _problem(
        self, x: Tensor, lengths: Any, texts: Sequence[str], speakers: Speakers
    ) -> tuple[Scores, GraphBatch]:
        sentences = _sentences(texts, len(x), self.spellings)
        return self._scores(x, lengths, speakers, sentences), self._graphs(sentences)

    def _scores(
        self, x: Tensor, lengths: Any, speakers: Speakers, said: Sentences | None
    ) -> Scores:
        features, lengths, offsets = self._features(x, lengths, speakers, said)
        scores = self.model(features, lengths)
        return replace(scores, offsets=scores.offsets + offsets)

    def _features(
        self, x: Tensor, lengths: Any, speakers: Speakers, said: Sentences | None
    ) -> tuple[Tensor, Tensor, Tensor | float]:
        x, front_end = torch.as_tensor(x), self.model.front_end
        if not len(x) or not (x.ndim == 2 or (x.ndim == 3 and x.shape[2] == front_end.n_features)):
            raise SeqmodelsError(
                f"expected waveforms [B,N] or features [B,T,{front_end.n_features}], "
                f"got {list(x.shape)}"
            )
        sizes = checked_lengths(x, lengths)
        if x.ndim == 3:
            if speakers is not None:
                raise SeqmodelsError("features are normalised already; give speakers to `features`")
            features = fill_padding(x, sizes).to(front_end.mean)
            return features, sizes.to(features.device), 0.0
        clips = [samples[:size] for samples, size in zip(x, sizes.tolist(), strict=True)]
        if speakers is None:
            return waveform_features(front_end, clips, [None] * len(clips), None)
        if isinstance(speakers, str) or len(speakers) != len(clips):
            raise SeqmodelsError(f"expected a list of {len(clips)} speakers, got {speakers!r:.80}")
        names = [None if speaker is None else str(speaker) for speaker in speakers]
        speech = ClipSet.of(clips, self.sample_rate, names)
        speech = self.adapt(speech, said) if front_end.adapted else speech
        transforms = speech.transforms_of(range(len(clips)), front_end)
        return waveform_features(front_end, clips, names, transforms)

    def _graphs(self, sentences: Sentences) -> GraphBatch:
        variants = self.variants(word for words in sentences for word in words)
        return GraphBatch.of([self.model.transcript_graph(words, variants) for words in sentences])

    def _competition(self, sentences: Sentences) -> tuple[GraphBatch, GraphBatch]:
        """Each sentence's graph, and that of all that it might have been."""
        said = {word for words in sentences for word in words}
        variants = self.variants(said)
        if unknown := sorted(said - variants.keys()):
            raise SeqmodelsError(f"MMI needs a pronunciation of: {format_list(unknown)}")
        pairs = [
            standing_competition(self.model.topology, self.grammar, self.variants, words)
            for words in sentences
        ]
        numerators, denominators = zip(*pairs, strict=True)
        return GraphBatch.of(numerators), GraphBatch.of(denominators)


def _sentences(texts: Sequence[str], n_clips: int, own: dict[str, str]) -> Sentences:
    if (
        isinstance(texts, str)
        or len(texts) != n_clips
        or not all(isinstance(t, str) for t in texts)
    ):
        raise SeqmodelsError(f"expected a list of {n_clips} texts, got {texts!r:.80}")
    return [split_words(text, own) for text in texts]
