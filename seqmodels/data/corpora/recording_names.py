"""Distinct names for the output files of recordings that may share a stem."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

from seqmodels.data.corpora.paths import fold_name, safe_id


def recording_names(
    recordings: Iterable[Path], clean: Callable[[str], str] = safe_id
) -> dict[Path, str]:
    """Give each recording a unique output name: its stem, with folders or a number if needed.

    `clean` converts a relative path to the characters that a name may have.
    """
    alike = defaultdict(list)
    for audio in dict.fromkeys(recordings):
        alike[fold_name(clean(audio.stem))].append(audio)
    names, taken = {}, set()
    for paths in alike.values():
        root = os.path.commonpath([os.path.abspath(path.parent) for path in paths])
        for path in paths:
            relative = Path(os.path.relpath(path.parent, root), path.stem)
            name, number = clean(relative.as_posix()), 1
            while fold_name(name) in taken:
                name = f"{clean(relative.as_posix())}-{(number := number + 1)}"
            names[path] = name
            taken.add(fold_name(name))
    return names
