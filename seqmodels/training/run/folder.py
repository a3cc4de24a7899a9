"""A run's folder. We write only under our own names, and never over an earlier run."""

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import filelock
import yaml

from seqmodels.base.distributed import all_gather, rank_and_size
from seqmodels.base.errors import FileError
from seqmodels.base.files import write_atomically
from seqmodels.data.text.words import read_lines
from seqmodels.data.utterance import Corpus
from seqmodels.training.run.corpus_fingerprint import census_of, changes

log = logging.getLogger(__name__)

MARK = "# The config of a seqmodels run; resume=true reads it."
NAMES = ("config.yaml", "model.ckpt", "metrics.json", "logs", "checkpoints")
LOCK = ".lock"


class RunFolder:
    """Only the first process writes. Without `out`, a dated folder is made when the run begins."""

    def __init__(self, out: str | None) -> None:
        self.writes, self._is_dated = rank_and_size()[0] == 0, not out
        self.path = all_gather(Path(out) if out else _unused_dated_path())[0]
        self.has_moved = False  # the corpus of the run that is resumed, or another of its files
        self._is_resumed, self._lock = False, filelock.FileLock(self.path / LOCK)

    def __enter__(self) -> "RunFolder":
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock.is_locked:
            if self.metrics.exists():  # nobody else needs the lock now
                with suppress(OSError):
                    os.unlink(self._lock.lock_file)
            self._lock.release()

    config = property(lambda self: self.path / "config.yaml")
    model = property(lambda self: self.path / "model.ckpt")
    metrics = property(lambda self: self.path / "metrics.json")
    logs = property(lambda self: self.path / "logs")
    census = property(lambda self: self.logs / "corpus.json")
    checkpoints = property(lambda self: self.path / "checkpoints")
    stage_checkpoint = property(lambda self: self.checkpoints / "stage.ckpt")
    epoch_checkpoint = property(lambda self: self.checkpoints / "epoch.ckpt")

    def config_to_run(
        self, config: dict[str, Any], resume: bool, has_ckpt_path: bool
    ) -> dict[str, Any]:
        """That of the run that is resumed here, or `config` if a new run may start here."""
        stored = stored_config(self.path)
        taken = [name for name in NAMES if (self.path / name).exists()]
        all_gather(None)  # every process has looked before the first one writes
        if stored and (resume or (has_ckpt_path and self.metrics.name not in taken)):
            if self.metrics.name not in taken:
                self._claim()
            elif self.model.name not in taken:
                cause = "is gone, though its run has finished; train again in another out"
                raise FileError(self.model, cause)
            moved = with_moved_files(stored, config)
            self._is_resumed, self.has_moved = True, moved != stored
            return {**moved, "trainer": {**_lasting(stored["trainer"]), **config["trainer"]}}
        if stored:
            raise FileError(
                self.path, "holds an earlier run; add resume=true or choose another out"
            )
        if taken:
            raise FileError(self.path / taken[0], "is in the way of a new run; choose another out")
        if resume and (meant := _unfinished_beside(self.path, config)):
            cause = f"holds no run to resume, but {meant} holds this very run, unfinished"
            raise FileError(self.path, f"{cause}; name that, or leave out resume=true")
        if resume:
            log.info("%s holds no run to resume, so a new one starts", self.path)
        return config

    def check_corpus(self, corpus: Corpus) -> None:
        """Other rows would give other splits, and clips that were trained on would be tested."""
        try:
            then = json.loads(self.census.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            if self.census.exists():
                log.warning("%s is damaged, so changes to the corpus go unnoticed", self.census)
            # A run of format 1 kept no record, so only a corpus that is gone can have moved.
            root = ((stored_config(self.path) or {}).get("data") or {}).get("root")
            if self.has_moved and root and root != corpus.name and os.path.exists(root):
                cause = f"was started with another data.root ({root}), so cannot resume"
                raise FileError(self.path, cause) from None
            return
        if found := changes(then, census_of(corpus)):
            cause = f"cannot resume, since its utterances have changed: {'; '.join(found)}"
            raise FileError(self.path, f"{cause}. Restore the corpus, or choose another out")

    def begin(self, config: dict[str, Any], corpus: Corpus) -> None:
        if self._is_dated:
            self.path = all_gather(_new_dated_folder() if self.writes else Path())[0]
        if not self._is_resumed:
            self._claim(as_new=True)
        if not self._is_resumed or self.has_moved:
            self.write(
                self.config,
                f"{MARK}\n{yaml.safe_dump(config, sort_keys=False, allow_unicode=True)}",
            )
        if not self._is_resumed:
            self.write(self.census, census_of(corpus))

    def _claim(self, as_new: bool = False) -> None:
        """The system lets go of the lock when its process ends, however that happens."""
        refusal = None
        if self.writes:
            self._lock = filelock.FileLock(self.path / LOCK)
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                with suppress(NotImplementedError):  # some network file systems have no locks
                    self._lock.acquire(blocking=False)
                if as_new and self.config.exists():
                    refusal = "has just been taken by another run; choose another out"
            except filelock.Timeout:
                refusal = "is in use by a run that is still going; wait, or choose another out"
            except OSError as error:
                refusal = f"cannot be written ({error.strerror})"
        if refusal := all_gather(refusal)[0]:
            raise FileError(self.path, refusal)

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
        stored = yaml.safe_load("\n".join(lines))
    except yaml.YAMLError as error:
        raise FileError(path, f"is not valid YAML: {error}") from error
    groups = "data", "features", "trainer", "model"
    if not (isinstance(stored, dict) and all(isinstance(stored.get(g), dict) for g in groups)):
        raise FileError(path, f"is damaged: a run's config has {', '.join(groups)}")
    return stored


def with_moved_files(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """A stored config with the corpus's root that is given now, and the files that have moved."""
    moved, then, now = dict(stored), stored["data"].get("root"), given["data"].get("root")
    if now and "root" in stored["data"]:
        moved["data"] = {**stored["data"], "root": now}
    for key in "lexicon", "grammar":
        if stored.get(key) and os.path.isabs(stored[key]) and not os.path.exists(stored[key]):
            along = then and now and os.path.join(now, os.path.relpath(stored[key], then))
            places = (os.path.normpath(path) for path in (given.get(key), along) if path)
            alike = (p for p in places if Path(p).name == Path(stored[key]).name)
            moved[key] = next(filter(os.path.isfile, alike), stored[key])
    return moved


def _unfinished_beside(out: Path, config: dict[str, Any]) -> Path | None:
    """The folder that a mistyped `out` stood for."""

    def settings(whole: dict[str, Any]) -> dict[str, Any]:
        return {k: v for k, v in whole.items() if k not in ("out", "resume", "trainer")}

    for checkpoints in sorted(out.parent.glob("*/checkpoints")):
        with suppress(FileError, OSError):
            stored = stored_config(folder := checkpoints.parent)
            is_finished = (folder / "metrics.json").exists()
            if stored and not is_finished and settings(stored) == settings(config):
                return folder
    return None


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
