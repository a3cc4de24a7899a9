"""The trained system: an acoustic model, a lexicon and a grammar."""

from __future__ import annotations

import io
import os
import pathlib
from collections.abc import Iterable, Mapping
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from seqmodels.base.copies import shallow_copy
from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.data.text.words import split_words
from seqmodels.decoding.search.graph_search import (
    SearchCache,
)
from seqmodels.decoding.transcript import Transcript
from seqmodels.decoding.vocabulary import swap_grammar
from seqmodels.features.clips import Audio
from seqmodels.graphs.compiled_lm import language_model_in
from seqmodels.graphs.grammar import is_large
from seqmodels.graphs.lexicon import gather_lexicon, headword, read_lexicon
from seqmodels.graphs.ngram import NGram
from seqmodels.ops.graph import Graph
from seqmodels.recogniser import checkpoint
from seqmodels.recogniser.batched import BatchedRecogniser


class Recogniser(BatchedRecogniser):
    """A trained recogniser. The methods here take one clip or a list of them.

    Audio is a file (its path or bytes, or open), or samples [N] or [N,channels] at `sample_rate`.
    A model that was trained on .npy features takes those instead, as files or as arrays [T,C].

    An alignment whose score is below `min_fit` gets the status "mismatch". A `rescorer` takes the
    place of the grammar's language model once a lattice has been found. `dynamics` is a second
    emission for the model's states, which generates frames and has no part in recognition.
    """

    def transcribe(
        self, audio: Audio, sample_rate: int | None = None, n_best: int = 1
    ) -> Transcript:
        """One clip's words, with times and confidences. Raises `AudioError` if there are none."""
        return _checked(self.transcribe_all([audio], sample_rate, n_best=n_best)[0], audio)

    def transcribe_all(
        self,
        clips: Iterable[Audio],
        sample_rate: int | None = None,
        same_speaker: bool = False,
        n_best: int = 1,
    ) -> list[Transcript]:
        """A transcript for each clip. One that fails has a status, and the others go on."""
        if isinstance(clips, str | os.PathLike | bytes | io.IOBase):
            raise SeqmodelsError("expected a list of clips; `transcribe` takes one")
        speech = self.as_clips(clips, sample_rate, repeat("one") if same_speaker else None)
        return self.recognise(self.adapt(speech), n_best, confidences=True)

    def align(self, audio: Audio, text: str, sample_rate: int | None = None) -> Transcript:
        """The times of the words in `text`, as people type it, and of their phones."""
        from seqmodels.aligner.pipeline import align_clip  # slow to import

        clip = self.as_clips([audio], sample_rate).clips[0]
        return _checked(align_clip(self, clip, text), audio)

    def frame_scores(self, audio: Audio, sample_rate: int | None = None) -> Tensor:
        """Each frame's log score in each state, [T,U], with gradients to the model."""
        return self._clip_scores(audio, sample_rate).values[0]

    @torch.no_grad()
    def frame_posteriors(
        self, audio: Audio, text: str | None = None, sample_rate: int | None = None
    ) -> Tensor:
        """Each frame's probability of each state, [T,U], under the grammar or given the `text`."""
        graph = self._grammar_graph() if text is None else self.transcript_graph(text)
        scores = self._clip_scores(audio, sample_rate)
        return self.model.posteriors(scores, graph, 1 / self.weights.lm_weight).columns[0]

    def transcript_graph(self, text: str) -> Graph:
        """The paths through the model's states that say `text`."""
        words = split_words(text, self.spellings)
        return self.model.transcript_graph(words, self.variants(words), 1 / self.weights.lm_weight)

    def with_grammar(
        self,
        words: Iterable[str] | None = None,
        phrases: Iterable[str] | None = None,
        language_model: str | os.PathLike | NGram | None = None,
        lexicon: str | os.PathLike | Mapping[str, str] | None = None,
        garbage: bool = False,
        **weights: Any,
    ) -> Recogniser:
        """The same model with a loop of `words`, a list of `phrases`, or an ARPA file or `NGram`.

        `lexicon` adds pronunciations: a file, or a mapping from a word to its spaced phones. With
        `garbage`, other speech is passed over. `lm_weight`, `penalty`, `beam` and `forward` may be
        set too.
        """
        other = self.with_weights(**weights)
        if isinstance(lexicon, Mapping):
            entries = [(headword(word), units.split()) for word, units in lexicon.items()]
            other.lexicon = {**self.lexicon, **gather_lexicon(entries, stress=True)}
        elif lexicon is not None:
            other.lexicon = {**self.lexicon, **read_lexicon(pathlib.Path(lexicon), stress=True)}
        other.grammar, other.lexicon = swap_grammar(
            self.grammar,
            other.lexicon,
            self.model.topology.units,
            words,
            phrases,
            language_model,
            garbage,
        )
        other._searches = SearchCache()
        other.rescorer = self.rescorer if other.grammar is self.grammar else None
        return other

    def with_rescoring(self, language_model: str | os.PathLike | NGram) -> Recogniser:
        """The same recogniser, whose lattices a larger n-gram then chooses among."""
        if not is_large(self.grammar):
            raise SeqmodelsError("this grammar is small enough to replace: use with_grammar")
        if not isinstance(language_model, NGram):
            language_model = language_model_in(os.fspath(language_model), self.spellings)
        other = shallow_copy(self)
        other.rescorer = language_model
        return other

    def save(self, path: str | os.PathLike) -> None:
        """Write a checkpoint that `seqmodels.load` opens."""
        checkpoint.save(self, path, history=self.history)


def _checked(transcript: Transcript, audio: Audio) -> Transcript:
    if transcript.failed:
        name = os.fspath(audio) if isinstance(audio, str | os.PathLike) else "the samples"
        raise AudioError(name, transcript.problem, transcript.status)
    return transcript
