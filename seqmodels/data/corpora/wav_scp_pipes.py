"""Execution of the shell commands that Kaldi's `wav.scp` and Lhotse can give as audio sources."""

import hashlib
import subprocess
from pathlib import Path

from seqmodels.base.files import cache_folder, write_atomically
from seqmodels.data.corpora.fields import BadRow

TIMEOUT = 600  # seconds


def run_audio_command(command: str, allowed: bool) -> Path:
    """Run a shell command that prints audio, and return the cache file that stores its output.

    The file is named by a hash of its content, so cached features stay valid exactly as long as the
    audio is unchanged. Raises `BadRow` if the command is not `allowed` or fails.
    """
    if not allowed:
        advice = "pass --allow-commands (in training, data.allow_commands=true)"
        raise BadRow(f"is a command, which was not run. If you trust it, {advice}")
    try:
        run = subprocess.run(
            command, shell=True, stdin=subprocess.DEVNULL, capture_output=True, timeout=TIMEOUT
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BadRow(f"the command failed: {error}") from None
    if run.returncode or not run.stdout:
        reason = run.stderr.decode(errors="replace").strip()[-200:] or "it wrote no audio"
        raise BadRow(f"the command failed with status {run.returncode}: {reason}")
    path = cache_folder() / "commands" / f"{hashlib.sha256(run.stdout).hexdigest()[:32]}.wav"
    if not path.exists():
        with write_atomically(path) as temporary:
            temporary.write_bytes(run.stdout)
    return path
