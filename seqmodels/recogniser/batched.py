"""The recogniser's differentiable methods, which take padded batches and return tensors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.base.tracing import is_tracing, not_compiled
from seqmodels.core.model import Scores
from seqmodels.data.text.words import split_words
from seqmodels.decoding.decoder import Decoder
from seqmodels.emissions.frames import fill_padding
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.waveforms import checked_lengths, waveform_features
from seqmodels.graphs.denominator import default_mmi_graphs
from seqmodels.objectives.base import Batch, Objective
from seqmodels.objectives.choice import resolve_objective
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.recursion import BestPath, Posteriors

Speakers = Sequence[Any] | None
Sentences = list[tuple[str, ...]]


class BatchedRecogniser(Decoder):
    """The base class that lets a `Recogniser` be used as a differentiable PyTorch layer.

    Each clip is normalised alone and is not adapted, unless `speakers` is given. A speaker's clips
    are then normalised together and adapted. The adaptation is treated as a constant in the
    gradient.
    """

    def forward(self, x: Tensor, lengths: Any = None, speakers: Speakers = None) -> Scores:
        """Score every frame of a batch in every state, with gradients to the model and the input.

        Args:
            x: Padded waveforms `[B, N]` at the model's `sample_rate`, or features `[B, T, D]`.
            lengths: Each clip's length `[B]` in samples or frames. By default there is no padding.
            speakers: The speaker of each waveform. Each speaker's clips are normalised together and
                adapted. By default each clip is normalised alone and is not adapted.

        Returns:
            Log scores `[B, T, U]`, with their lengths and times.
        """
        return self._scores(x, lengths, speakers, None)

    def features(
        self, waveforms: Tensor, lengths: Any = None, speakers: Speakers = None
    ) -> tuple[Tensor, Tensor]:
        """Compute the front end's features, which the other batch methods accept in place of audio.

        The front end has no learned parameters, so the features can be reused throughout training.

        Args:
            waveforms: Padded waveforms `[B, N]` at the model's `sample_rate`.
            lengths: Each clip's length `[B]` in samples. By default there is no padding.
            speakers: The speaker of each waveform, for normalisation and adaptation. By default
                each clip is normalised alone and is not adapted.

        Returns:
            The features `[B, T, D]`, and their lengths `[B]` in frames.
        """
        return self._features(waveforms, lengths, speakers, None)[:2]

    def log_prob(
        self, x: Tensor, lengths: Any, texts: Sequence[str], speakers: Speakers = None
    ) -> Tensor:
        """Compute the log-likelihood of each clip given its text, summed over all alignments.

        Args:
            x: Padded waveforms `[B, N]` at the model's `sample_rate`, or features `[B, T, D]`.
            lengths: Each clip's length `[B]` in samples or frames, or None if there is no padding.
            texts: The transcript of each clip, as a string.
            speakers: The speaker of each waveform, for normalisation and adaptation. By default
                each clip is normalised alone and is not adapted.

        Returns:
            The log totals `[B]`, with gradients. A clip too short for its text gets minus infinity.
        """
        return self.model.log_prob(*self._scores_and_graphs(x, lengths, texts, speakers))

    def posteriors(
        self, x: Tensor, lengths: Any, texts: Sequence[str], speakers: Speakers = None
    ) -> Posteriors:
        """Compute each frame's state posteriors given the clip's text, by forward-backward.

        Args:
            x: Padded waveforms `[B, N]` at the model's `sample_rate`, or features `[B, T, D]`.
            lengths: Each clip's length `[B]` in samples or frames, or None if there is no padding.
            texts: The transcript of each clip, as a string.
            speakers: The speaker of each waveform, for normalisation and adaptation. By default
                each clip is normalised alone and is not adapted.

        Returns:
            A named tuple, with gradients. `columns` has the posteriors `[B, T, U]`, which are 0
            on padding, and `total` has the log-likelihoods `[B]`.
        """
        return self.model.posteriors(*self._scores_and_graphs(x, lengths, texts, speakers))

    def best_path(
        self, x: Tensor, lengths: Any, texts: Sequence[str], speakers: Speakers = None
    ) -> BestPath:
        """Find the Viterbi alignment of each clip to its text.

        Args:
            x: Padded waveforms `[B, N]` at the model's `sample_rate`, or features `[B, T, D]`.
            lengths: Each clip's length `[B]` in samples or frames, or None if there is no padding.
            texts: The transcript of each clip, as a string.
            speakers: The speaker of each waveform, for normalisation and adaptation. By default
                each clip is normalised alone and is not adapted.

        Returns:
            A named tuple. `score` has the paths' log scores `[B]`, with gradients. `columns` has
            each frame's state `[B, T]`, which is -1 on padding and where there is no path.
        """
        return self.model.best_path(*self._scores_and_graphs(x, lengths, texts, speakers))

    def loss(
        self,
        x: Tensor,
        lengths: Any,
        texts: Sequence[str],
        objective: str | Objective = "mmi",
        speakers: Speakers = None,
    ) -> Tensor:
        """Compute a training loss for a batch of transcribed clips, for your own training loop.

        Args:
            x: Padded waveforms `[B, N]` at the model's `sample_rate`, or features `[B, T, D]`.
            lengths: Each clip's length `[B]` in samples or frames, or None if there is no padding.
            texts: The transcript of each clip, as a string.
            objective: "mmi" (the default) for minus the log posterior of the texts, "em" for minus
                their log-likelihood, "smbr" for the expected frame errors against the model's own
                alignment, "lfmmi", "ctc", or an `Objective` that needs no frame targets. The
                denominator is the grammar if that is small and allows the text, and otherwise any
                sequence of units.
            speakers: The speaker of each waveform, for normalisation and adaptation. By default
                each clip is normalised alone and is not adapted.

        Returns:
            A scalar to minimise, in nats per frame. Clips too short for their texts are left out.

        Raises:
            SeqmodelsError: If every clip is too short, or if MMI meets a word with no
                pronunciation.

        Examples:
            >>> import soundfile, torch, seqmodels
            >>> recogniser = seqmodels.load("model.ckpt")
            >>> samples, rate = soundfile.read("clip.wav", dtype="float32")
            >>> rate == recogniser.sample_rate
            True
            >>> waveforms = torch.tensor(samples[None], requires_grad=True)
            >>> recogniser.loss(waveforms, [len(samples)], ["seven"], objective="em").backward()
            >>> waveforms.grad.shape == waveforms.shape
            True
        """
        objective = resolve_objective(objective)
        sentences = _sentences(texts, len(x), self.spellings)
        features, lengths, _ = self._features(x, lengths, speakers, sentences)
        if objective.needs in ("denominators", "aligned_denominators", "units"):
            batch = Batch(features, lengths, *self._mmi_graphs(sentences))
        else:
            batch = Batch(features, lengths, self._graphs(sentences))
        loss = objective.loss(self.model, batch.to(features.device))
        if not is_tracing() and loss.failed.all():
            raise SeqmodelsError("every clip is too short for its text")
        return loss.per_frame.to(features.dtype)

    def _scores_and_graphs(
        self, x: Tensor, lengths: Any, texts: Sequence[str], speakers: Speakers
    ) -> tuple[Scores, GraphBatch]:
        sentences = _sentences(texts, len(x), self.spellings)
        return self._scores(x, lengths, speakers, sentences), self._graphs(sentences)

    def _scores(
        self, x: Tensor, lengths: Any, speakers: Speakers, known: Sentences | None
    ) -> Scores:
        features, lengths, offsets = self._features(x, lengths, speakers, known)
        scores = self.model(features, lengths)
        return replace(scores, offsets=scores.offsets + offsets)

    @not_compiled
    def _features(
        self, x: Tensor, lengths: Any, speakers: Speakers, known: Sentences | None
    ) -> tuple[Tensor, Tensor, Tensor | float]:
        """Convert waveforms or features to features, lengths and start times in seconds.

        `known` has the clips' transcripts, if there are any, for supervised speaker adaptation.
        """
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
        speech = self.adapt(speech, known) if front_end.adapted else speech
        transforms = speech.transforms_of(range(len(clips)), front_end)
        return waveform_features(front_end, clips, names, transforms)

    @not_compiled
    def _graphs(self, sentences: Sentences) -> GraphBatch:
        variants = self.variants(word for words in sentences for word in words)
        return GraphBatch.of([self.model.transcript_graph(words, variants) for words in sentences])

    @not_compiled
    def _mmi_graphs(self, sentences: Sentences) -> tuple[GraphBatch, GraphBatch]:
        """Return the numerator and the denominator graph of each word sequence, for MMI."""
        vocabulary = {word for words in sentences for word in words}
        if unknown := sorted(vocabulary - self.variants(vocabulary).keys()):
            raise SeqmodelsError(f"MMI needs a pronunciation of: {format_list(unknown)}")
        pairs = [
            default_mmi_graphs(self.model.topology, self.grammar, self.variants, words)
            for words in sentences
        ]
        numerators, denominators = zip(*pairs, strict=True)
        return GraphBatch.of(numerators), GraphBatch.of(denominators)


@not_compiled
def _sentences(texts: Sequence[str], n_clips: int, spellings: dict[str, str]) -> Sentences:
    """Check that there is one string per clip, and split each into normalised words."""
    has_one_each = not isinstance(texts, str) and len(texts) == n_clips
    if not (has_one_each and all(isinstance(text, str) for text in texts)):
        raise SeqmodelsError(f"expected a list of {n_clips} texts, got {texts!r:.80}")
    return [split_words(text, spellings) for text in texts]
