"""Open a recogniser from a checkpoint, the package or the Hugging Face hub."""

import os

from seqmodels.base.errors import SeqmodelsError
from seqmodels.features import huggingface
from seqmodels.recogniser import checkpoint
from seqmodels.recogniser.recogniser import Recogniser


def load(path: str | os.PathLike, device: str = "cpu", trust: bool = False) -> Recogniser:
    """Load a trained recogniser.

    A checkpoint contains the front end, acoustic model, lexicon, grammar and decoding weights, so
    neither the corpus nor the training config is needed.

    Args:
        path: A checkpoint file; "english" for the model in the package; or "hf:NAME" for a
            character CTC model on the Hugging Face hub or in a local folder. Code from the hub is
            never run. To open a file that is called english, write "./english".
        device: The PyTorch device to put the model on, "cpu" by default.
        trust: Whether the checkpoint may build classes from outside seqmodels, which can run
            arbitrary code. False by default.

    Returns:
        The recogniser, in evaluation mode. It is a `Combination` if the checkpoint contains one.

    Raises:
        SeqmodelsError: If the file is missing, damaged, not a recogniser or in a newer format; if
            it needs `trust`; or if the device is unavailable.

    Examples:
        >>> import seqmodels
        >>> recogniser = seqmodels.load("model.ckpt")
        >>> recogniser.transcribe("clip.wav").text
        'seven'
    """
    from seqmodels.ops.cpu.compiled import limit_threads_after_fork  # imports Numba

    limit_threads_after_fork()
    if isinstance(path, str) and path.startswith(huggingface.PREFIX):
        from seqmodels.recogniser.huggingface import load_ctc_recogniser  # slow to import

        recogniser = load_ctc_recogniser(path)
    else:
        recogniser = checkpoint.restore(content := checkpoint.read(path), path, trust)
        if not isinstance(recogniser, Recogniser):
            raise SeqmodelsError(f"{path}: stores a {type(recogniser).__name__}, not a recogniser")
        recogniser.history = content.get("history", {})
    try:
        return recogniser.to(device).eval()
    except (AssertionError, RuntimeError) as error:
        raise SeqmodelsError(f'cannot use the device "{device}": {error}') from error
