"""Translation of the dotted paths that earlier releases stored in checkpoints and configs."""

import tomllib
from functools import cache
from importlib.resources import files


def current_path(path: str) -> str:
    """Return the present dotted path of a class or function; most paths are returned unchanged."""
    return _migration_table().get(path, path)


@cache
def _migration_table() -> dict[str, str]:
    return tomllib.loads(files(__package__).joinpath("migration.toml").read_text("utf-8"))
