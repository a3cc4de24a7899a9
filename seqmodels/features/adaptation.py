"""The interface that every kind of speaker adaptation implements."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(eq=False)
class SpeakerAdaptation:
    """Adaptation parameters that were estimated for the speakers of a set of clips.

    A subclass adapts the features, the model, or both. The defaults change neither. The three
    implementations are in `seqmodels.decoding.adaptation`.

    Attributes:
        by_speaker: Each adapted speaker's parameters. Other speakers stay unadapted.
    """

    by_speaker: dict[Hashable, Any]

    def feature_transform(self, speaker: Hashable) -> Tensor | None:
        """Return a speaker's affine transform `[D, D + 1]` of D features, or None for no change."""
        return None

    def adapt_model(
        self, model: Any, clips: Any, items: list[int]
    ) -> Iterator[tuple[Any, list[int]]]:
        """Partition the clips into groups, and yield the acoustic model that scores each group.

        Args:
            model: The unadapted `AcousticModel`. It is never modified.
            clips: The `ClipSet` that this adaptation belongs to.
            items: Indices of the clips to be scored.

        Yields:
            An acoustic model, and the indices of the clips that it is adapted to.
        """
        yield model, items
