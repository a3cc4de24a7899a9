"""Recordings that a corpus gives as shell commands."""

import hashlib
import subprocess
from pathlib import Path

from seqmodels.base.files import cache_folder, write_atomically
from seqmodels.data.corpora.collector import BadRow

COMMAND_SECONDS = 600


def output_of(command: str, allowed: bool) -> Path:
    """Named by content, so a changed source is noticed and an unchanged one keeps its features."""
    if not allowed:
        raise BadRow(
            "is a command, which was not run. If you trust it, pass --allow-commands "
            "(in training, data.allow_commands=true)"
        )
    try:
        run = subprocess.run(
            command,
            shell=True,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=COMMAND_SECONDS,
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
