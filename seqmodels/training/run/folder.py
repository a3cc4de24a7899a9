"""A training run's output folder: locking it, writing its files, and checks before resuming."""

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import filelock
import yaml

from seqmodels.base.distributed import all_gather, rank_and_size
from seqmodels.base.errors import FileError
from seqmodels.base.files import write_atomically
from seqmodels.data.text.lines import read_lines
from seqmodels.data.utterance import Corpus
from seqmodels.training.config.validation import normalised
from seqmodels.training.run.corpus_fingerprint import corpus_record, describe_changes

log = logging.getLogger(__name__)

CONFIG_HEADER = "# The config of a seqmodels run; resume=true reads it."
RESERVED_NAMES = ("config.yaml", "model.ckpt", "metrics.json", "logs", "checkpoints")
LOCK = ".lock"
LAUNCH_KEYS = {"out", "resume", "dry_run", "trainer"}  # may differ each time a run is resumed
MACHINE_OPTIONS = "num_nodes", "strategy"  # not kept, since a run may resume on other machines


class RunFolder(AbstractContextManager["RunFolder"]):
    """The output folder of a training run, and a context manager that releases its lock.

    Only the first process writes, and none does if `read_only`. If `out` is None, `begin` creates a
    dated folder under runs/.
    """

    def __init__(self, out: str | None, read_only: bool = False) -> None:
        self.writes, self._is_dated = rank_and_size()[0] == 0 and not read_only, not out
        self.path = all_gather(Path(out) if out else _unused_dated_path())[0]
        self.has_moved = False  # whether a resumed run's corpus, lexicon or grammar has moved
        self._is_resumed, self._lock = False, filelock.FileLock(self.path / LOCK)

    def __exit__(self, *_: object) -> None:
        if self._lock.is_locked and self.metrics.exists():  # a finished run needs no lock file
            with suppress(OSError):
                os.unlink(self._lock.lock_file)
        self._lock.release()

    config = property(lambda self: self.path / "config.yaml")
    model = property(lambda self: self.path / "model.ckpt")
    metrics = property(lambda self: self.path / "metrics.json")
    logs = property(lambda self: self.path / "logs")
    corpus_record = property(lambda self: self.logs / "corpus.json")
    checkpoints = property(lambda self: self.path / "checkpoints")
    stage_checkpoint = property(lambda self: self.checkpoints / "stage.ckpt")
    epoch_checkpoint = property(lambda self: self.checkpoints / "epoch.ckpt")

    def config_to_run(
        self, config: dict[str, Any], resume: bool, has_ckpt_path: bool
    ) -> dict[str, Any]:
        """Return the stored config if the folder's run is being resumed, or else `config`.

        Resuming an unfinished run locks the folder.

        Raises:
            FileError: If the folder can neither be resumed nor take a new run.
        """
        stored = stored_config(self.path)
        taken = [name for name in RESERVED_NAMES if (self.path / name).exists()]
        all_gather(None)  # a barrier: every process checks the folder before any writes
        if stored and (resume or (has_ckpt_path and self.metrics.name not in taken)):
            if self.metrics.name not in taken:
                self._lock_folder()
            elif self.model.name not in taken:
                cause = "is gone, though its run has finished; train again in another out"
                raise FileError(self.model, cause)
            moved = with_moved_files(stored, config)
            self._is_resumed, self.has_moved = True, moved != stored
            kept = {k: v for k, v in stored["trainer"].items() if k not in MACHINE_OPTIONS}
            return {**moved, "trainer": kept | config["trainer"]}
        if stored:
            cause = "contains an earlier run; add resume=true or choose another out"
            raise FileError(self.path, cause)
        if taken:
            raise FileError(self.path / taken[0], "is in the way of a new run; choose another out")
        if resume and (intended := _unfinished_beside(self.path, config)):
            cause = f"contains no run to resume, but {intended} contains this very run, unfinished"
            raise FileError(self.path, f"{cause}; name that, or leave out resume=true")
        if resume:
            log.info("%s contains no run to resume, so a new one starts", self.path)
        return config

    def check_corpus(self, corpus: Corpus) -> None:
        """Raise a `FileError` if the utterances differ from those that the run was started with.

        Different utterances would be split differently, so clips that were trained on could be
        tested.
        """
        record = self.corpus_record
        try:
            then = json.loads(record.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            if record.exists():
                log.warning("%s is damaged, so changes to the corpus go unnoticed", record)
            # Runs of format 1 have no record. A new root is accepted only if the old one is gone.
            root = ((stored_config(self.path) or {}).get("data") or {}).get("root")
            if self.has_moved and root and root != corpus.name and os.path.exists(root):
                cause = f"was started with another data.root ({root}), so cannot resume"
                raise FileError(self.path, cause) from None
            return
        if found := describe_changes(then, corpus_record(corpus)):
            cause = f"cannot resume, since its utterances have changed: {'; '.join(found)}"
            raise FileError(self.path, f"{cause}. Restore the corpus, or choose another out")

    def begin(self, config: dict[str, Any], corpus: Corpus) -> None:
        """Create and lock a new run's folder, and write its config and its utterances' checksums.

        For a resumed run, only the config is rewritten, and only if its input files have moved.
        """
        if self._is_dated:
            self.path = all_gather(_new_dated_folder() if self.writes else Path())[0]
        if not self._is_resumed:
            self._lock_folder(as_new=True)
        if not self._is_resumed or self.has_moved:
            text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
            self.write(self.config, f"{CONFIG_HEADER}\n{text}")
        if not self._is_resumed:
            self.write(self.corpus_record, corpus_record(corpus))

    def _lock_folder(self, as_new: bool = False) -> None:
        """Create and lock the folder, or raise a `FileError` in every process.

        The operating system releases the lock when the process ends, even after a crash.
        """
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
        """Write text, or a dict or list as JSON, atomically. Only the first process writes."""
        if self.writes:
            text = content if isinstance(content, str) else json.dumps(content, indent=2) + "\n"
            with write_atomically(path, durable=True) as temporary:
                temporary.write_text(text, encoding="utf-8")

    @contextmanager
    def keeping_log(self) -> Iterator[None]:
        """Copy the package's log messages to logs/train.log inside the context."""
        if not self.writes:
            yield
            return
        self.logs.mkdir(exist_ok=True)
        file = self.logs / "train.log"
        handler = logging.FileHandler(file, encoding="utf-8", errors="backslashreplace")
        logging.getLogger("seqmodels").addHandler(handler)
        try:
            yield
        finally:
            logging.getLogger("seqmodels").removeHandler(handler)
            handler.close()

    def drop(self, path: Path) -> None:
        """Delete a file if it exists. Only the first process deletes."""
        if self.writes:
            path.unlink(missing_ok=True)

    def drop_resume_points(self) -> None:
        """Delete the checkpoints written for resuming, and their folder if it is then empty."""
        if self.writes and self.checkpoints.is_dir():
            partial = self.checkpoints.glob(".partial-*")
            for path in (self.epoch_checkpoint, self.stage_checkpoint, *partial):
                path.unlink(missing_ok=True)
            if not any(self.checkpoints.iterdir()):
                self.checkpoints.rmdir()


def stored_config(folder: Path) -> dict[str, Any] | None:
    """Return the config of the run in `folder`, or None if the folder has no run."""
    path = folder / "config.yaml"
    if not path.is_file() or (lines := list(read_lines(path)))[:1] != [CONFIG_HEADER]:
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
    """Return the `stored` config, updated with the corpus root of the `given` one.

    A lexicon or grammar file that no longer exists is looked for at its path in `given`, and at the
    same place relative to the new root.
    """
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
    """Return a sibling folder of `out` with an unfinished run of the same config, or None.

    Such a folder suggests that `out` was mistyped.
    """

    def settings(whole: dict[str, Any]) -> dict[str, Any]:
        return {k: v for k, v in normalised(whole).items() if k not in LAUNCH_KEYS}

    def agree(old: Any, new: Any, prefix: str = "") -> bool:
        """Compare configs, ignoring defaults that the release of the old one did not have."""
        if not (isinstance(old, dict) and isinstance(new, dict)):
            return old == new
        overridden = config.get("overridden", ())
        return old.keys() <= new.keys() and all(
            agree(old[k], v, f"{prefix}{k}.") if k in old else f"{prefix}{k}" not in overridden
            for k, v in new.items()
        )

    for checkpoints in sorted(out.parent.glob("*/checkpoints")):
        with suppress(FileError, OSError):
            stored = stored_config(folder := checkpoints.parent)
            is_finished = (folder / "metrics.json").exists()
            if stored and not is_finished and agree(settings(stored), settings(config)):
                return folder
    return None


def _unused_dated_path() -> Path:
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    paths = (Path("runs", f"{stamp}_{attempt}" if attempt else stamp) for attempt in count())
    return next(path for path in paths if not path.exists())


def _new_dated_folder() -> Path:
    while True:
        try:
            (path := _unused_dated_path()).mkdir(parents=True)
        except FileExistsError:  # another run created it first
            continue
        except OSError as error:
            raise FileError(path, f"cannot be made ({error.strerror}); set out=FOLDER") from error
        return path
