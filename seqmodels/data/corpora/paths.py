"""Listing and tolerant lookup of a corpus's files, and inference of splits from path names."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from unicodedata import category, normalize

from seqmodels.data.audio.reader import AUDIO_SUFFIXES

SPLIT_NAMES = (
    dict.fromkeys(["train", "training"], "train")
    | dict.fromkeys(["valid", "validation", "val", "dev", "devel", "development"], "valid")
    | dict.fromkeys(["test", "testing", "eval", "evaluation"], "test")
)
SPLIT_PRECEDENCE = ("test", "valid", "train", None)  # for an utterance listed in several splits
_JUNK = re.compile(r"\..*|~\$.*|__macosx|thumbs\.db|desktop\.ini|\$recycle\.bin|@eadir", re.I)
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.I)


def fold_name(name: str) -> str:
    """Return a name in NFC and case-folded, for comparison across file systems."""
    return normalize("NFC", name).casefold()


def is_audio(path: Path) -> bool:
    """Return whether a path has the suffix of a supported audio format."""
    return path.suffix.lower() in AUDIO_SUFFIXES


def list_folder(folder: Path) -> list[Path]:
    """Return a folder's sorted contents without hidden and system files, or [] if unreadable."""
    try:
        return [folder / name for name in sorted(os.listdir(folder)) if not _JUNK.fullmatch(name)]
    except (OSError, ValueError):
        return []


def list_files(root: Path) -> tuple[list[Path], list[Path]]:
    """Return all files below `root` but hidden and system ones, and the unreadable folders."""
    files, unreadable, seen, folders = list[Path](), [], set(), [root]
    for folder in folders:
        if (real := os.path.realpath(folder)) in seen:  # a symbolic link to a visited folder
            continue
        seen.add(real)
        if not os.access(folder, os.R_OK | os.X_OK):
            unreadable.append(folder)
        for path in list_folder(folder):
            (folders if os.path.isdir(path) else files).append(path)
    return sorted(files, key=str), unreadable


def split_of(name: str) -> str | None:
    """Return the split ("train", "valid" or "test") that a name such as `dev-clean` mentions.

    A name like `train_dev` gives "valid". One that mentions no split or any other two gives None.
    """
    found = {SPLIT_NAMES.get(token) for token in re.findall(r"[^\W\d_]+", name.lower())} - {None}
    return "valid" if found == {"train", "valid"} else found.pop() if len(found) == 1 else None


def splits_by_name(root: Path, paths: Iterable[Path]) -> dict[Path, str | None]:
    """Map each path to "train", "valid" or "test" by its first such name below `root`, or to None.

    All paths get None unless the names really divide the corpus, since a lone `dev` folder may be
    a speaker's.
    """
    splits = {
        path: next(filter(None, map(split_of, path.relative_to(root).parts)), None)
        for path in set(paths)
    }
    found = set(splits.values())
    divided = len(found) > 1 and ("train" in found or None not in found)
    return splits if divided else dict.fromkeys(splits)


def safe_id(name: str) -> str:
    """Convert a name to a relative file name, without spaces, that is valid on every system."""
    parts = []
    for part in re.split(r"[/\\]", normalize("NFC", name)):
        part = "".join(c if c in "-_.+" or category(c)[0] in "LMN" else "_" for c in part)
        # 200 bytes leave room for a number and a suffix.
        if part := part.encode()[:200].decode(errors="ignore").strip("."):
            parts.append("_" + part if _DEVICE.match(part) else part)
    return "/".join(parts[-4:]) or "utterance"


class FileFinder:
    """A file lookup that tolerates other slashes, case, Unicode form or a missing audio suffix."""

    def __init__(self) -> None:
        self._listings: dict[Path, dict[str, list[Path]]] = {}

    def find(self, name: str, *folders: Path) -> Path:
        """Return the path of the file `name` in the first of the `folders` that has it.

        Exact matches are preferred. If there is no match, return the path in the first folder.
        """
        posix = name.replace("\\", "/")
        relative = Path(re.sub("^~(?=/)", lambda _: os.path.expanduser("~"), posix))
        for folder in folders:
            if os.path.isfile(folder / name):
                return folder / name
        for folder in folders:
            path = folder
            for part in relative.parts:
                exists = os.path.exists(path / part)
                matches = [path / part] if exists else self._similar_names(path, part)
                if len(matches) != 1:
                    break
                path = matches[0]
            else:
                if os.path.isfile(path):
                    return path
        return folders[0] / relative

    def _similar_names(self, folder: Path, name: str) -> list[Path]:
        """Return a folder's entries that match `name` but for case, Unicode form or suffix."""
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            for path in list_folder(folder):
                for key in (path.name, path.stem) if is_audio(path) else (path.name,):
                    listing.setdefault(fold_name(key), []).append(path)
        similar = self._listings[folder].get(fold_name(name), [])
        return [path for path in similar if path.stem == name] or similar
