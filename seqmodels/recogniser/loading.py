"""Open a recogniser from a checkpoint, the package or the Hugging Face hub."""

import os

from seqmodels.base.errors import SeqmodelsError
from seqmodels.features import huggingface
from seqmodels.recogniser import checkpoint
from seqmodels.recogniser.recogniser import Recogniser


def load(path: str | os.PathLike, device: str = "cpu", trust: bool = False) -> Recogniser:
    """Open a checkpoint, or as "hf:NAME" a CTC model on the Hugging Face hub or in a folder.

    A checkpoint may build classes that are not ours only with `trust`. The hub's code never runs.
    """
    if isinstance(path, str) and path.startswith(huggingface.PREFIX) and not os.path.isfile(path):
        from seqmodels.recogniser.huggingface import published_recogniser  # slow to import

        recogniser = published_recogniser(path)
    else:
        recogniser = checkpoint.restore(content := checkpoint.read(path), path, trust)
        if not isinstance(recogniser, Recogniser):
            raise SeqmodelsError(f"{path}: holds a {type(recogniser).__name__}, not a recogniser")
        recogniser.history = content.get("history", {})
    try:
        return recogniser.to(device).eval()
    except (AssertionError, RuntimeError) as error:
        raise SeqmodelsError(f'cannot use the device "{device}": {error}') from error
