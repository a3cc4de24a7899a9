"""`seqmodels cache`: list the contents of the cache folder, or clear it."""

from contextlib import suppress
from pathlib import Path

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.files import preferred_cache_folder

# Each subfolder's description and file pattern. Only matching files are deleted, since
# $SEQMODELS_CACHE may also contain the user's own.
_DIGEST = "[0-9a-f]" * 30
REBUILT = {
    "features": ("features of recordings", f"??/{_DIGEST}.frames"),
    "language_models": ("compiled ARPA files", f"{_DIGEST}??-*.pt"),
    "search_graphs": ("compiled graphs of large vocabularies", f"{_DIGEST}??.pt"),
    "letter_to_sound": ("letter-to-sound models", f"{_DIGEST}??-*.pt"),
    "decoded": ("decoded copies of recordings", f"{_DIGEST}??.*"),
    "commands": ("audio from a corpus's commands", f"{_DIGEST}??.wav"),
    "rooms": ("augmented copies of training speech", "v*/*.wav"),
    "synthetic": ("the synthetic digits", "v*-*-*-*/voice*"),
}
DOWNLOADED = dict.fromkeys(
    ["fsdd", "an4", "mini_librispeech", "librispeech"], ("a downloaded corpus", "**/*")
)


def cache(clear: list[str] | None) -> None:
    """Print the size of each subfolder of the disk cache, and delete those named in `clear`.

    None deletes nothing, and an empty list deletes everything but the downloaded corpora.
    """
    root, kinds = preferred_cache_folder(), REBUILT | DOWNLOADED
    if unknown := sorted(set(clear or ()) - kinds.keys()):
        raise SeqmodelsError(f'the cache has no "{unknown[0]}"; choose from {", ".join(kinds)}')
    print(f"Cache folder: {root}")
    total = 0
    for name, (purpose, pattern) in kinds.items():
        if not (sizes := _sizes(root / name, pattern)):
            continue
        if clear is not None and name in (clear or REBUILT):
            _delete(root / name, list(sizes))
            purpose = "cleared"
        else:
            total += sum(sizes.values())
        print(f"{name:<17}{sum(sizes.values()) / 1e6:>10,.1f} MB  {purpose}")
    print(f"{'total':<17}{total / 1e6:>10,.1f} MB")


def _sizes(folder: Path, pattern: str) -> dict[Path, int]:
    """Return the size in bytes of each path in `folder` that matches the glob `pattern`."""
    sizes = {}
    for path in folder.glob(pattern):
        with suppress(OSError):  # a run may have just deleted it
            sizes[path] = path.lstat().st_size
    return sizes


def _delete(folder: Path, paths: list[Path]) -> None:
    """Delete the files in `paths` and any folders left empty. A linked corpus is only unlinked."""
    if folder.name in DOWNLOADED and folder.is_symlink():  # a link to the user's own copy
        folder.unlink()
        return
    for path in paths:
        if path.is_symlink() or not path.is_dir():
            path.unlink(missing_ok=True)
    for path in sorted({folder, *paths, *(path.parent for path in paths)}, reverse=True):
        with suppress(OSError):  # fails unless the folder is empty
            path.rmdir()
