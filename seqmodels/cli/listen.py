"""`seqmodels listen` and `seqmodels transcribe MODEL -`: recognition of audio as it arrives."""

import logging
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from seqmodels.base.errors import SeqmodelsError
from seqmodels.cli.recognise import open_recogniser
from seqmodels.cli.transcript_output import UtteranceOutput, chosen_format
from seqmodels.data.audio.live import LiveAudio, open_microphone, read_pipe
from seqmodels.recogniser.stream import Stream

log = logging.getLogger(__name__)


def listen(microphone: str | None, as_json: bool, file_format: str | None, **model: Any) -> None:
    """Print each utterance that the microphone hears, until the user interrupts."""
    output = UtteranceOutput("microphone", chosen_format(file_format, as_json))
    audio = open_microphone(microphone)
    stream = open_recogniser(**model).stream(audio.sample_rate)
    log.info("Listening; press Ctrl-C to stop")
    with suppress(KeyboardInterrupt):
        _recognise(stream, audio, output)


def transcribe_input(
    audio: list[str],
    rate: int | None,
    same_speaker: bool,
    n_best: int,
    as_json: bool,
    file_format: str | None,
    folder: str | None,
    **model: Any,
) -> None:
    """Print each utterance of the audio on standard input, as soon as it ends."""
    if len(audio) > 1 or folder is not None or n_best != 1:
        raise SeqmodelsError("- (standard input) takes no other files, --output or --n-best")
    if sys.stdin is None or sys.stdin.isatty():
        raise SeqmodelsError("- reads audio from a pipe; for the microphone, use seqmodels listen")
    output = UtteranceOutput("-", chosen_format(file_format, as_json))
    live = read_pipe(sys.stdin.buffer, rate)  # type: ignore[arg-type]
    _recognise(open_recogniser(**model).stream(live.sample_rate), live, output)


def _recognise(stream: Stream, audio: LiveAudio, output: UtteranceOutput) -> None:
    """Print every utterance, and the one in progress when the audio ends or is interrupted."""
    try:
        for chunk in audio.chunks:
            with _interrupt_deferred():
                for result in stream.feed(chunk):
                    _show_partial("")
                    output.write(result)
                if sys.stderr.isatty():
                    _show_partial(stream.partial.text)
    except (KeyboardInterrupt, SeqmodelsError):
        _finish(stream, output)
        raise
    _finish(stream, output)


def _finish(stream: Stream, output: UtteranceOutput) -> None:
    _show_partial("")
    for result in stream.finish():
        output.write(result)


def _show_partial(text: str) -> None:
    """Replace the last line of a terminal by the end of `text`."""
    if sys.stderr.isatty():
        width = max(1, shutil.get_terminal_size().columns - 1)
        print(f"\r{text[-width:]:<{width}}\r", end="", file=sys.stderr, flush=True)


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Delay Ctrl-C to the end of the block, so that it cannot leave a stream half updated."""
    received = []
    previous = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if received:
        signal.raise_signal(signal.SIGINT)
