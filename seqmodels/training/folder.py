"""A run's folder. We write only under our own names, and never over an earlier run."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from seqmodels.data.files import write_atomically
from seqmodels.data.text import read_lines
from seqmodels.errors import FileError
from seqmodels.ops.ranks import from_all_ranks, rank_and_size

MARK = "# The config of a seqmodels run; resume=true reads it."
NAMES = ("config.yaml", "model.ckpt", "metrics.json", "logs", "checkpoints")


class RunFolder:
    """Only the first process writes. Without `out`, a dated folder is made when the run begins."""

    def __init__(self, out: str | None) -> None:
        self.writes, self._is_dated = rank_and_size()[0] == 0, not out
        self.path = from_all_ranks(Path(out) if out else _unused_dated_path())[0]

    config = property(lambda self: self.path / "config.yaml")
    model = property(lambda self: self.path / "model.ckpt")
    metrics = property(lambda self: self.path / "metrics.json")
    logs = property(lambda self: self.path / "logs")
    checkpoints = property(lambda self: self.path / "checkpoints")
    stage_checkpoint = property(lambda self: self.checkpoints / "stage.ckpt")
    epoch_checkpoint = property(lambda self: self.checkpoints / "epoch.ckpt")

    def config_to_run(
        self, config: dict[str, Any], resume: bool, has_ckpt_path: bool
    ) -> dict[str, Any]:
        """That of the run that is resumed here, or `config` if a new run may start here."""
        stored = stored_config(self.path)
        taken = [name for name in NAMES if (self.path / name).exists()]
        from_all_ranks(None)  # every process has looked before the first one writes
        if stored and (resume or (has_ckpt_path and self.metrics.name not in taken)):
            return {**stored, "trainer": {**_lasting(stored["trainer"]), **config["trainer"]}}
        if stored:
            raise FileError(
                self.path, "holds an earlier run; add resume=true or choose another out"
            )
        if taken:
            raise FileError(self.path / taken[0], "is in the way of a new run; choose another out")
        return config

    def begin(self, config: dict[str, Any]) -> None:
        if self._is_dated:
            self.path = from_all_ranks(_new_dated_folder() if self.writes else Path())[0]
        if not self.config.exists():
            self.write(
                self.config,
                f"{MARK}\n{yaml.safe_dump(config, sort_keys=False, allow_unicode=True)}",
            )

    def write(self, path: Path, content: str | dict | list) -> None:
        if self.writes:
            text = content if isinstance(content, str) else json.dumps(content, indent=2) + "\n"
            with write_atomically(path, durable=True) as temporary:
                temporary.write_text(text, encoding="utf-8")

    @contextmanager
    def keeping_log(self) -> Iterator[None]:
        logger, handler = logging.getLogger("seqmodels"), logging.NullHandler()
        if self.writes:
            self.logs.mkdir(exist_ok=True)
            handler = logging.FileHandler(
                self.logs / "train.log", encoding="utf-8", errors="backslashreplace"
            )  # type: ignore[assignment]
        logger.addHandler(handler)
        try:
            yield
        finally:
            logger.removeHandler(handler)
            handler.close()

    def drop(self, path: Path) -> None:
        if self.writes:
            path.unlink(missing_ok=True)

    def drop_resume_points(self) -> None:
        if self.writes and self.checkpoints.is_dir():
            for path in (
                self.epoch_checkpoint,
                self.stage_checkpoint,
                *self.checkpoints.glob(".partial-*"),
            ):
                path.unlink(missing_ok=True)
            if not any(self.checkpoints.iterdir()):
                self.checkpoints.rmdir()


def stored_config(folder: Path) -> dict[str, Any] | None:
    path = folder / "config.yaml"
    if not path.is_file() or (lines := list(read_lines(path)))[:1] != [MARK]:
        return None
    try:
        return yaml.safe_load("\n".join(lines))
    except yaml.YAMLError as error:
        raise FileError(path, f"is not valid YAML: {error}") from error


def _lasting(trainer: dict[str, Any]) -> dict[str, Any]:
    """The options that a resumed run keeps. It may go on on other machines."""
    return {key: value for key, value in trainer.items() if key not in ("num_nodes", "strategy")}


def _unused_dated_path() -> Path:
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    paths = (Path("runs", f"{stamp}_{attempt}" if attempt else stamp) for attempt in count())
    return next(path for path in paths if not path.exists())


def _new_dated_folder() -> Path:
    while True:
        try:
            (path := _unused_dated_path()).mkdir(parents=True)
        except FileExistsError:  # another run was quicker
            continue
        except OSError as error:
            raise FileError(path, f"cannot be made ({error.strerror}); set out=FOLDER") from error
        return path
