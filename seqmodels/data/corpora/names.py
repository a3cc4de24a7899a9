"""What the names of files and folders tell us, and how to find a file that a corpus names."""

import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from seqmodels.data.audio.reader import AUDIO_SUFFIXES

SPLIT_NAMES = (
    dict.fromkeys(["train", "training"], "train")
    | dict.fromkeys(["valid", "validation", "val", "dev", "devel", "development"], "valid")
    | dict.fromkeys(["test", "testing", "eval", "evaluation"], "test")
)
PRECEDENCE = ("test", "valid", "train", None)  # of the splits that one utterance is listed in
_JUNK = re.compile(r"\..*|~\$.*|__macosx|thumbs\.db|desktop\.ini|\$recycle\.bin|@eadir", re.I)
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.I)


def fold(name: str) -> str:
    """A name without the differences that copying between systems makes."""
    return unicodedata.normalize("NFC", name).casefold()


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in AUDIO_SUFFIXES


def entries(folder: Path) -> list[Path]:
    """What a folder holds, sorted, without hidden files and other junk."""
    try:
        return [folder / name for name in sorted(os.listdir(folder)) if not _JUNK.fullmatch(name)]
    except (OSError, ValueError):
        return []


def files_under(root: Path) -> tuple[list[Path], list[Path]]:
    """Every file below `root` but the junk, and the folders that we may not read."""
    files: list[Path] = []
    closed, seen, folders = [], set(), [root]
    for folder in folders:
        if (real := os.path.realpath(folder)) in seen:  # a link that leads in a circle
            continue
        seen.add(real)
        if not os.access(folder, os.R_OK | os.X_OK):
            closed.append(folder)
        for path in entries(folder):
            (folders if os.path.isdir(path) else files).append(path)
    return sorted(files, key=str), closed


def split_named(name: str) -> str | None:
    """The split that a name such as `dev-clean` or `an4_train` mentions."""
    found = {SPLIT_NAMES.get(token) for token in re.findall(r"[^\W\d_]+", name.lower())} - {None}
    return "valid" if found == {"train", "valid"} else found.pop() if len(found) == 1 else None


def splits_by_name(root: Path, paths: Iterable[Path]) -> dict[Path, str | None]:
    """Each path's split, from its first part below `root` that mentions one.

    The names count only if they divide the corpus: a lone `dev` folder may be a speaker's.
    """
    splits = {
        path: next(filter(None, map(split_named, path.relative_to(root).parts)), None)
        for path in set(paths)
    }
    found = set(splits.values())
    divided = len(found) > 1 and ("train" in found or None not in found)
    return splits if divided else dict.fromkeys(splits)


def safe_id(name: str) -> str:
    """A relative file name, without spaces, that every system accepts."""
    parts = []
    for part in re.split(r"[/\\]", unicodedata.normalize("NFC", name)):
        part = "".join(
            c if c in "-_.+" or unicodedata.category(c)[0] in "LMN" else "_" for c in part
        )
        # 200 bytes leave room for a number and a suffix.
        if part := part.encode()[:200].decode(errors="ignore").strip("."):
            parts.append("_" + part if _DEVICE.match(part) else part)
    return "/".join(parts[-4:]) or "utterance"


class FileFinder:
    """Finds files whose names differ in slashes, letter case, Unicode form or an audio suffix."""

    def __init__(self) -> None:
        self._listings: dict[Path, dict[str, list[Path]]] = {}

    def find(self, name: str, *folders: Path) -> Path:
        """The file in the first folder that has it; failing that, where it should have been."""
        relative = Path(
            re.sub("^~(?=/)", lambda _: os.path.expanduser("~"), name.replace("\\", "/"))
        )
        for folder in folders:
            if os.path.isfile(folder / name):
                return folder / name
        for folder in folders:
            path = folder
            for part in relative.parts:
                matches = [path / part] if os.path.exists(path / part) else self._alike(path, part)
                if len(matches) != 1:
                    break
                path = matches[0]
            else:
                if os.path.isfile(path):
                    return path
        return folders[0] / relative

    def _alike(self, folder: Path, name: str) -> list[Path]:
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            for path in entries(folder):
                for key in (path.name, path.stem) if is_audio(path) else (path.name,):
                    listing.setdefault(fold(key), []).append(path)
        return self._listings[folder].get(fold(name), [])
