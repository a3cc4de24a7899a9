"""A lookup from the import paths in older checkpoints and configs to where those classes are."""

import tomllib
from functools import cache
from importlib.resources import files


def current_path(path: str) -> str:
    """Return the import path of a class or function, given one that an older release stored.

    A path that has not moved is returned unchanged.
    """
    return _migration_table().get(path, path)


@cache
def _migration_table() -> dict[str, str]:
    return tomllib.loads(files(__package__).joinpath("migration.toml").read_text("utf-8"))
