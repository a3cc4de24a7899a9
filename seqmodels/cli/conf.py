"""The location of the config files, and the list of their choices for `--help`."""

import textwrap
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# conf/ is inside the package in a wheel, and beside it in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def choices() -> str:
    """Return help text that lists each config group with the names of its files."""
    groups: dict[str, list[str]] = {}
    for path in sorted(CONF.glob("*/**/*.yaml")):
        groups.setdefault(path.parent.relative_to(CONF).as_posix(), []).append(path.stem)
    return "\n".join(
        textwrap.fill(f"  {group + '=':<12}{', '.join(names)}", 79, subsequent_indent=" " * 14)
        for group, names in groups.items()
    )
