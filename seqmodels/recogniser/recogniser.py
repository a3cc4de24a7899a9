"""`Recogniser`, the public class for transcribing and aligning audio with a trained model."""

import io
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from seqmodels.base.copies import shallow_copy
from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.core.acoustic import AcousticModel
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Segment
from seqmodels.decoding.rejection import NO_MATCH, NO_MATCH_MESSAGE, mismatches
from seqmodels.decoding.search.graph_search import SearchCache
from seqmodels.decoding.search.weights import Weights
from seqmodels.decoding.transcript import Transcript
from seqmodels.decoding.user_lexicon import added_pronunciations
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Audio
from seqmodels.features.excerpt import Excerpt
from seqmodels.graphs.boosting import boost_phrases
from seqmodels.graphs.grammar import LanguageModel, Phrases, is_large
from seqmodels.graphs.lm_cache import read_arpa_cached
from seqmodels.graphs.ngram import NGram
from seqmodels.ops.graph import Graph
from seqmodels.recogniser import checkpoint
from seqmodels.recogniser.batched import BatchedRecogniser

if TYPE_CHECKING:
    from seqmodels.aligner.language import Language
    from seqmodels.recogniser.stream import Stream

HOTWORD_BOOST = 5.0  # nats; chosen by scripts/hotwords.py, on training speakers
GARBAGE_COSTS = (0.55, 1.5)  # the range of a garbage frame's cost, in multiples of -min_fit


class Recogniser(BatchedRecogniser):
    """A trained speech recogniser: an acoustic model, a lexicon and a grammar.

    Get one from `seqmodels.load`. `transcribe` and `align` return timed words, and `with_grammar`
    changes what can be recognised. A recogniser is also an `nn.Module`: `forward`, `log_prob`,
    `best_path` and `loss` take padded batches and are differentiable.

    An `audio` argument may be:

    - a file, given as a path, as its bytes, or as an open binary file;
    - an array or tensor of samples, `[N]` or `[N, channels]`, with its `sample_rate`. Channels may
      also come first. They are mixed, so pass different clips to `transcribe_all` instead of
      stacking them;
    - for a model that was trained on `.npy` features, such a file or an array `[T, C]`.

    Audio is resampled to the model's rate. Every `Transcript` has a `status`. These come with a
    result:

    - "ok": nothing is known to be wrong.
    - "mismatch": the text was aligned, but is probably not what was spoken.
    - "no_match": the speech is none of the grammar's phrases, so there are no words.
    - "truncated": the file is cut off, and what is left of it was used.

    The other statuses are failures, for which `transcribe` and `align` raise `AudioError`:

    - "missing": there is no such file.
    - "unreadable": it is not audio, is damaged, contains NaN, or has a rate outside 1 to 384 kHz.
    - "empty": it has no samples.
    - "silent": it contains only digital silence.
    - "too_short": it is too short for one frame, for the text, or for any sentence of the grammar.
    - "too_long": it lasts more than 6 hours.
    - "no_path": it lasts more than 30 s, and even the widest beam found no complete path.

    Args:
        model: The acoustic model, with its front end and topology.
        lexicon: The pronunciations of each word, as tuples of unit names.
        grammar: The word sequences that can be recognised: a word loop, a phrase list or an n-gram.
        weights: The decoding weights `lm_weight`, `penalty`, `beam`, `max_active` and `forward`,
            which `with_grammar` describes. The defaults are 12, 0, 16, 7000 and False.
        adaptation: The estimator of fMLLR speaker transforms. None by default.
        min_fit: An alignment with a lower score gets the status "mismatch". Training calibrates it.
            By default there is no such threshold.
        habits: Pronunciation and optional-silence probabilities for large grammars. None by
            default.
        rescorer: An n-gram that replaces the grammar's in a second pass over lattices. None by
            default.
        dynamics: A second emission for the model's states, which is used to generate frames and not
            for recognition. None by default.
        calibration: A map from words' posteriors to their confidences, which training fits on
            validation speech. Without one, confidences are posteriors.
        aligner: The embedded checkpoint of another recogniser, whose acoustic model `align` uses.
            None by default.

    Attributes:
        history: The record of the model's training, which is kept in checkpoints.
    """

    def transcribe(
        self, audio: Audio, sample_rate: int | None = None, n_best: int = 1
    ) -> Transcript:
        """Recognise the words in one clip.

        A model with speaker adaptation first adapts to the clip. A clip of steady noise gives no
        words.

        Args:
            audio: A file (a path, bytes or an open file), or samples `[N]` or `[N, channels]`.
            sample_rate: The rate of an array of samples, in Hz. Files do not need it.
            n_best: The most word sequences to return, 1 by default. Those after the best are in the
                result's `alternatives`.

        Returns:
            The words and phones with their times, and the words' confidences.

        Raises:
            AudioError: If the clip cannot be read or decoded. Its `status` says why.

        Examples:
            >>> import seqmodels
            >>> result = seqmodels.load("model.ckpt").transcribe("clip.wav")
            >>> result.text, result.status
            ('seven', 'ok')
            >>> result.words[0].confidence > 0.5
            True
        """
        return _checked(self.transcribe_all([audio], sample_rate, n_best=n_best)[0], audio)

    def transcribe_all(
        self,
        clips: Iterable[Audio],
        sample_rate: int | None = None,
        same_speaker: bool = False,
        n_best: int = 1,
    ) -> list[Transcript]:
        """Recognise the words in several clips, which are decoded in batches.

        Args:
            clips: The clips, each a file (a path, bytes or an open file) or an array of samples.
            sample_rate: The rate of any arrays of samples, in Hz. Files do not need it.
            same_speaker: Whether all clips are from one speaker, so that they can be normalised and
                adapted together. By default each clip is treated alone.
            n_best: The most word sequences to return for each clip, 1 by default.

        Returns:
            A transcript for each clip, in order. A clip that fails raises no error. Its transcript
            has no words, and its `status` and `problem` say why.
        """
        if isinstance(clips, str | os.PathLike | bytes | io.IOBase):
            raise SeqmodelsError("expected a list of clips; `transcribe` takes one")
        speech = self.as_clips(clips, sample_rate, repeat("one") if same_speaker else None)
        return self.recognise(self.adapt(speech), n_best, confidences=True)

    def stream(self, sample_rate: int) -> "Stream":
        """Start to recognise live audio, with this recogniser's grammar and hot words.

        `english`, and a model from `model=streaming_hmm` or `model=streaming_neural`, give the
        words that `transcribe` gives. One that was trained with speakers' statistics uses running
        statistics and no adaptation. It makes more errors, and a warning says so.

        Args:
            sample_rate: The rate of the samples that will be fed, in Hz.

        Returns:
            A new stream. A recogniser can have many at once, on different threads.

        Raises:
            SeqmodelsError: If the model needs whole utterances, or looks more than 0.3 s ahead.

        Examples:
            >>> import seqmodels, soundfile
            >>> samples, rate = soundfile.read("clip.wav")
            >>> stream = seqmodels.load("model.ckpt").stream(rate)
            >>> finished = stream.feed(samples[:2000]) + stream.feed(samples[2000:])
            >>> [result.text for result in finished + stream.finish()]
            ['seven']
        """
        from seqmodels.recogniser.stream import Stream  # slow to import

        return Stream(self, sample_rate)

    def align(
        self,
        audio: Audio,
        text: str,
        sample_rate: int | None = None,
        language: "str | Language | None" = None,
    ) -> Transcript:
        """Find the times of the words of a known text, and of their phones (forced alignment).

        Args:
            audio: A file (a path, bytes or an open file), or samples `[N]` or `[N, channels]`.
            text: What was spoken, as ordinary text, which may have capitals, punctuation and
                numbers. The pronunciations of words that the lexicon lacks are guessed.
            sample_rate: The rate of an array of samples, in Hz. Files do not need it.
            language: For `multilingual`, the text's language: an ISO 639 code such as "de", "ipa",
                or a `Language` with a lexicon, letters or separators.

        Returns:
            The timed words and phones, each with a confidence; under 0.5, it needs checking.
            `flags` marks where the text and the audio disagree, and the status is "mismatch" if
            the text is probably wrong.

        Raises:
            AudioError: If the clip cannot be read, or is too short for the text.
            SeqmodelsError: If the model needs a language or takes none, or if the language's words
                cannot be pronounced.

        Examples:
            >>> import seqmodels
            >>> result = seqmodels.load("model.ckpt").align("clip.wav", "Seven!")
            >>> (word,) = result.words
            >>> word.text, 0 <= word.start < word.end <= result.duration
            ('seven', True)
        """
        from seqmodels.aligner.pipeline import align_clip  # slow to import

        clip = self.as_clips([audio], sample_rate).clips[0]
        return _checked(align_clip(self, clip, text, language), audio)

    def frame_scores(self, audio: Audio, sample_rate: int | None = None) -> Tensor:
        """Score every frame of one clip in every state, after any adaptation of its features.

        Args:
            audio: A file (a path, bytes or an open file), or samples `[N]` or `[N, channels]`.
            sample_rate: The rate of an array of samples, in Hz. Files do not need it.

        Returns:
            Log scores `[T, U]`, with gradients to the model's parameters.

        Raises:
            AudioError: If the clip gives no frames.
        """
        return self._clip_scores(audio, sample_rate).values[0]

    @torch.no_grad()
    def frame_posteriors(
        self, audio: Audio, text: str | None = None, sample_rate: int | None = None
    ) -> Tensor:
        """Compute the posterior probability of every state in every frame of one clip.

        Frame scores and transitions are divided by `lm_weight`, as in decoding.

        Args:
            audio: A file (a path, bytes or an open file), or samples `[N]` or `[N, channels]`.
            text: The transcript to condition on. By default, the grammar's graph is used.
            sample_rate: The rate of an array of samples, in Hz. Files do not need it.

        Returns:
            Probabilities `[T, U]`, without gradients. They are all 0 if the clip has no path.

        Raises:
            AudioError: If the clip gives no frames.
        """
        graph = self._grammar_graph() if text is None else self.transcript_graph(text)
        scores = self._clip_scores(audio, sample_rate)
        return self.model.posteriors(scores, graph, 1 / self.weights.lm_weight).columns[0]

    def transcript_graph(self, text: str) -> Graph:
        """Build the graph of all state sequences for a text, with its alternative pronunciations.

        Args:
            text: The transcript. A word with no pronunciation is matched by the model's unit for
                unknown words if it has one, and otherwise by a garbage model of any speech.

        Returns:
            A graph whose arcs index the last axis of `frame_scores`, like Kaldi's pdf-ids.
        """
        words = split_words(text, self.spellings)
        return self.model.transcript_graph(words, self.variants(words), 1 / self.weights.lm_weight)

    def with_grammar(
        self,
        words: Iterable[str] | None = None,
        phrases: Iterable[str] | None = None,
        language_model: str | os.PathLike | NGram | None = None,
        lexicon: str | os.PathLike | Mapping[str, str] | None = None,
        garbage: bool = False,
        reject: bool | None = None,
        **weights: Any,
    ) -> "Recogniser":
        """Return a recogniser with the same acoustic model and another grammar or decoding weights.

        Give at most one of `words`, `phrases` and `language_model`. With none, the grammar is kept.
        Words and phrases are ordinary text, which is read as in `align`. A result's `text` has the
        spoken words, such as "thirty dollars", and its `typed` has the phrase as it was listed.

        A model of phones or letters can recognise words that it was not trained on. Their
        pronunciations come from the lexicon, then from CMUdict, then from their spelling, which for
        `words` and `phrases` includes letter-to-sound. A warning lists those guesses. The search
        maximises

            (frame scores + transitions) / lm_weight + log P(words) - penalty * number of words

        Args:
            words: Recognise any sequence of these words, of which there may be up to 150,000.
            phrases: Recognise one of these phrases, or none if the speech is something else.
            language_model: Recognise any sentence of this back-off n-gram, an ARPA file or an
                `NGram`.
            lexicon: Pronunciations to add to the model's own, in its phones: a lexicon file, or a
                mapping such as `{"seven": "S EH V AH N"}`. If the grammar is kept and is an n-gram,
                new words are added to it.
            garbage: Whether a garbage model absorbs other speech, as in keyword spotting. Such
                speech appears as `<unk>` in a result's `words`, and not in its `text`. A language
                model must have the word `<unk>`. False by default.
            reject: Whether speech that matches no phrase gets the status "no_match", and not the
                nearest phrase. By default it does with new `phrases`, and a kept grammar stays as
                it is. The closed set of phrases that a model was trained with rejects nothing.
            **weights: New values of `lm_weight`; `penalty`, in nats per word; `beam`, in the units
                of the score above; `max_active`, the most tokens that the search keeps at a frame;
                and `forward`, which re-ranks the ten best word sequences by the sum over their
                paths. A Hugging Face CTC model also accepts `unknown_rate`, the unigram probability
                of a word that the language model lacks.

        Returns:
            A new recogniser that shares this one's parameters. A new grammar drops any rescoring
            model, and the calibration of confidences unless it replaces a large n-gram by another.

        Raises:
            SeqmodelsError: If several grammars are given, a list is too long or has a word that
                cannot be pronounced, or the lexicon has a phone that the model lacks.

        Examples:
            >>> import seqmodels
            >>> recogniser = seqmodels.load("model.ckpt")
            >>> recogniser.with_grammar(phrases=["seven", "nine two"]).transcribe("clip.wav").text
            'seven'
        """
        from seqmodels.recogniser.grammar_choice import swap_grammar, with_new_words  # slow import

        other, topology = self.with_weights(**weights), self.model.topology
        added = (
            {} if lexicon is None else added_pronunciations(lexicon, self.lexicon, topology.units)
        )
        if not (words is phrases is language_model is None):
            other.rescorer = None
            if not (language_model and is_large(self.grammar)):  # it was fitted to another task
                other.calibration = None
        elif isinstance(self.grammar, LanguageModel):
            if (ngram := with_new_words(self.grammar.ngram, added)) is not self.grammar.ngram:
                other.grammar = LanguageModel(ngram)
            other.rescorer = self.rescorer and with_new_words(self.rescorer, added)
        other.grammar, other.lexicon = swap_grammar(
            other.grammar, self.lexicon | added, topology, words, phrases, language_model, garbage
        )
        if reject is not None and isinstance(other.grammar, Phrases):
            other.grammar = replace(other.grammar, reject=reject)
        elif reject:
            raise SeqmodelsError("reject needs phrases; with other grammars, use garbage")
        other._searches = SearchCache()
        return other

    def with_hotwords(
        self,
        hotwords: Iterable[str],
        lexicon: str | os.PathLike | Mapping[str, str] | None = None,
        boost: float = HOTWORD_BOOST,
    ) -> "Recogniser":
        """Return a recogniser that also knows, and favours, some names, terms or phrases.

        The rest of the vocabulary stays. A large n-gram's compiled graph is extended and not
        compiled again, so each request can have its own hot words. If the grammar is a list of
        phrases, the hot words become further phrases, with no boost.

        Args:
            hotwords: Words or phrases as ordinary text, which is read as in `align`. Pronunciations
                come from the lexicon, then CMUdict, then letter-to-sound. A warning lists guesses.
            lexicon: Pronunciations to add to the model's own, as in `with_grammar`.
            boost: What is added to each entry's log probability, 5 by default. A new or rare entry
                is first made as probable as the average word. A higher boost finds more hot words,
                and gives more false alarms.

        Returns:
            A new recogniser that shares this one's parameters. `save` stores the hot words.

        Raises:
            SeqmodelsError: If the boost is negative, a hot word cannot be pronounced, or the
                lexicon has a phone that the model lacks.

        Examples:
            >>> import seqmodels
            >>> recogniser = seqmodels.load("model.ckpt").with_grammar(words=["one", "two"])
            >>> recogniser.with_hotwords(["Seven", "nine two"]).transcribe("clip.wav").text
            'seven'
        """
        from seqmodels.recogniser.hotwords import add_hotwords, check_boost, read_hotwords  # slow

        check_boost(boost)
        other, units = shallow_copy(self), self.model.topology.units
        added = {} if lexicon is None else added_pronunciations(lexicon, self.lexicon, units)
        spoken, other.lexicon = read_hotwords(hotwords, self.lexicon | added, units)
        if spoken.phrases:
            other.grammar = add_hotwords(self.grammar, spoken, boost)
            other.rescorer = self.rescorer and boost_phrases(self.rescorer, spoken.phrases, boost)
        other._searches = SearchCache((self._searches, self.grammar, self.lexicon))
        return other

    def with_rescoring(self, language_model: str | os.PathLike | NGram) -> "Recogniser":
        """Return a recogniser that rescores its lattices with another, usually larger, n-gram.

        Rescoring cannot add a word that the first language model lacks. A word that the second one
        lacks counts as its `<unk>`, and is forbidden if it has none.

        Args:
            language_model: An ARPA file or an `NGram`.

        Returns:
            A new recogniser that shares this one's parameters. `save` stores both n-grams.

        Raises:
            SeqmodelsError: If the grammar is not an n-gram large enough to be decoded
                with lattices. Replace a small one by calling `with_grammar`.
        """
        if not is_large(self.grammar):
            raise SeqmodelsError("this grammar is small enough to replace: use with_grammar")
        if not isinstance(language_model, NGram):
            language_model = read_arpa_cached(os.fspath(language_model), self.spellings)
        other = shallow_copy(self)
        other.rescorer = language_model
        return other

    def save(self, path: str | os.PathLike) -> None:
        """Write a checkpoint that `seqmodels.load` opens, with the current grammar and weights.

        Args:
            path: The file to write.
        """
        checkpoint.save(self, path, history=self.history)

    def recognise_with(
        self,
        speech: ClipSet,
        settings: Sequence[Weights],
        n_best: int = 1,
        confidences: bool = False,
    ) -> list[list[Transcript]]:
        is_one_utterance = isinstance(self.grammar, Phrases) or isinstance(speech, Excerpt)
        is_plain = list(settings) == [self.weights] and n_best == 1
        if is_plain and self.is_causal and not is_one_utterance:  # so that streams agree with it
            from seqmodels.decoding.utterances import recognise_as_streams  # slow to import

            return [recognise_as_streams(self, speech, confidences)]
        results = super().recognise_with(speech, settings, n_best, confidences)
        return self._check_phrases(speech, results)

    def _search(self, model: AcousticModel, weights: Weights) -> Any:
        """Return the compiled grammar, with a garbage cost that suits the model's range of scores.

        A garbage frame scores `log(U)` below the best state. That would beat even correct words for
        a model whose scores vary widely, and never beat wrong ones if they vary little.
        """
        topology = model.topology
        if model is self.model and -math.inf < self.min_fit < 0 and not topology.is_peaky:
            usual = math.log(max(topology.n_columns, 2))
            lowest, highest = (-share * self.min_fit for share in GARBAGE_COSTS)
            cost = min(max(usual, lowest), highest)
            # In a compiled graph, only the garbage model's cost depends on `lm_weight`.
            weights = replace(weights, lm_weight=weights.lm_weight * usual / cost)
        return super()._search(model, weights)

    def _check_phrases(
        self, speech: ClipSet, results: list[list[Transcript]]
    ) -> list[list[Transcript]]:
        """Add each recognised phrase's written text, and reject it if the speech does not match."""
        if not isinstance(grammar := self.grammar, Phrases):
            return results
        results = [[_with_typed(result, grammar) for result in row] for row in results]
        for row in results if grammar.reject else ():
            found = {item: tuple(w.text for w in r.words) for item, r in enumerate(row) if r.tokens}
            only_garbage = {item for item, r in enumerate(row) if r.words and not r.tokens}
            for item in self._mismatches(speech, found) | only_garbage:
                result = row[item]
                nearest = (replace(result, alternatives=()),) if result.tokens else ()
                row[item] = Transcript(
                    words=() if nearest else result.words,
                    duration=result.duration,
                    score=result.score,
                    status=NO_MATCH,
                    problem=NO_MATCH_MESSAGE,
                    alternatives=(*nearest, *result.alternatives),
                )
        return results

    def _mismatches(self, speech: ClipSet, found: Mapping[int, tuple[str, ...]]) -> set[int]:
        """Return the indices of the clips whose speech is not the phrase that was recognised."""
        variants = self.variants(word for words in found.values() for word in words)
        return mismatches(self.model, speech, found, variants, self.weights, self.min_fit)


def _with_typed(result: Transcript, grammar: Phrases) -> Transcript:
    """Return a result whose `typed`, like that of its alternatives, is the phrase as listed."""
    if not (text := grammar.typed_by_words.get(tuple(word.text for word in result.words))):
        return result
    typed = Segment(text, result.words[0].start, result.words[-1].end)
    alternatives = tuple(_with_typed(other, grammar) for other in result.alternatives)
    return replace(result, typed=(typed,), alternatives=alternatives)


def _checked(transcript: Transcript, audio: Audio) -> Transcript:
    """Return the transcript, or raise `AudioError` with its status if it is a failure."""
    if transcript.failed:
        name = os.fspath(audio) if isinstance(audio, str | os.PathLike) else "the samples"
        raise AudioError(name, transcript.problem, transcript.status)
    return transcript
