"""Where the config files are, and what they offer."""

import textwrap
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds conf/ inside the package; a checkout holds it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def choices() -> str:
    """A few lines for each group."""
    groups: dict[str, list[str]] = {}
    for path in sorted(CONF.glob("*/**/*.yaml")):
        groups.setdefault(path.parent.relative_to(CONF).as_posix(), []).append(path.stem)
    return "\n".join(
        textwrap.fill(f"  {group + '=':<12}{', '.join(names)}", 79, subsequent_indent=" " * 14)
        for group, names in groups.items()
    )
