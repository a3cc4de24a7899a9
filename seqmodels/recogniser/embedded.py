"""A checkpoint that is stored inside another, and is opened only when it is needed."""

from functools import cached_property

import numpy as np

from seqmodels.base.serialisation import Serialisable
from seqmodels.decoding.decoder import Decoder
from seqmodels.recogniser import checkpoint

NAME = "the embedded aligner"


class EmbeddedCheckpoint(Serialisable):
    """The bytes of a checkpoint file. Calling this object returns the recogniser in them.

    That recogniser costs no time or memory until then, and its parameters are not its owner's. It
    may use only classes of this package.

    Args:
        data: The file's bytes, as an array of uint8.
    """

    def __init__(self, data: np.ndarray) -> None:
        self.data = data

    def __call__(self) -> Decoder:
        return self._recogniser

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return EmbeddedCheckpoint, (self.data,)

    @cached_property
    def _recogniser(self) -> Decoder:
        content = checkpoint.read(NAME, self.data.tobytes())
        recogniser: Decoder = checkpoint.restore(content, NAME)
        recogniser.history = content.get("history", {})
        return recogniser.eval()
