"""Multi-process training: joining the processes of torchrun or srun, or starting new ones.

The process group is created before any Lightning Trainer, because a stage's set-up step sums
statistics over the processes before `Trainer.fit` is called.
"""

import atexit
import os
import pickle
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import cloudpickle
import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment

from seqmodels.base.distributed import rank_and_size
from seqmodels.base.errors import SeqmodelsError
from seqmodels.training.config.schema import TrainerConfig

TIMEOUT = timedelta(hours=6)  # one process may wait for another's whole share of a stage
FIRST_PORT, N_PORTS = 15_000, 10_000  # SLURM jobs that share a node get different ports
WORKER = "seqmodels.training.run.worker"


class Processes(LightningEnvironment):
    """This process's rank and device, in the form of a Lightning cluster environment.

    Passing it to a Trainer stops Lightning from starting processes and from reading SLURM's
    variables. `on_node` is the number of processes on this machine.
    """

    def __init__(self, config: TrainerConfig, local_rank: int = 0, on_node: int = 1) -> None:
        super().__init__()
        self.rank, self.size = rank_and_size()
        self.on_node, self._local_rank = on_node, local_rank
        self._gpus = _gpus(config, on_node)
        self.device = torch.device("cpu")
        if self._gpus:
            self.device = torch.device("cuda", self._gpus[local_rank])
            torch.cuda.set_device(self.device)
        elif _wants_apple_gpu(config):
            if self.size > 1:
                raise SeqmodelsError("an Apple GPU takes one process; use trainer.devices=1")
            self.device = torch.device("mps", 0)

    def trainer_options(self) -> dict[str, Any]:
        """Return the Trainer's `accelerator`, `devices` and `num_nodes` arguments."""
        devices, n_nodes = self._gpus or self.on_node, self.size // self.on_node
        return {"accelerator": self.device.type, "devices": devices, "num_nodes": n_nodes}

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def world_size(self) -> int:
        return self.size

    def global_rank(self) -> int:
        return self.rank

    def local_rank(self) -> int:
        return self._local_rank

    def node_rank(self) -> int:
        return self.rank // self.on_node

    def teardown(self) -> None:
        """Do nothing. Lightning's version would delete WORLD_SIZE, which a later run needs."""


@contextmanager
def join_processes(
    config: TrainerConfig, job: Callable[[], Any], names: Iterable[str] = ()
) -> Iterator[Processes]:
    """Join the run's process group, if it has several processes, and yield this one's `Processes`.

    If no launcher has started the other processes, they are started here, and each calls `job`. Any
    of the dotted `names` that are defined in `__main__` are sent to them too.
    """
    wanted = _requested_processes(config)
    if place := _place_from_launcher(config):
        rank, size, local_rank, on_node = place
        counts = {"devices": (wanted, on_node), "num_nodes": (config.num_nodes, size // on_node)}
        for key, (asked, found) in counts.items():
            if asked not in (None, found):
                raise SeqmodelsError(f"trainer.{key} is {asked}, but the launcher started {found}")
        if not dist.is_initialized():
            dist.init_process_group(_backend(config), rank=rank, world_size=size, timeout=TIMEOUT)
            # Under torchrun, destroying a group and creating another hangs, so this one is kept
            # until exit.
            atexit.register(_leave_group)
        yield Processes(config, local_rank, on_node)
        return
    if (config.num_nodes or 1) > 1:
        raise SeqmodelsError("trainer.num_nodes needs torchrun or srun to start the processes")
    size = wanted or (len(_gpus(config, None)) if config.devices is not None else 0) or 1
    _gpus(config, size)
    if size == 1:
        yield Processes(config)
        return
    with _start_workers(size, _backend(config), job, names):
        yield Processes(config, 0, size)


def join_parent(folder: Path, rank: int, size: int, backend: str) -> None:
    """Signal that this process is ready, and join the process group through a file in `folder`."""
    (folder / f"ready{rank}").touch()
    store = dist.FileStore(str(folder / "store"), size)
    dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=TIMEOUT)


def _requested_processes(config: TrainerConfig) -> int | None:
    """Return the number of processes on this machine that the config asks for, or None."""
    if isinstance(config.devices, list):
        return len(config.devices)
    return config.devices if isinstance(config.devices, int) and config.devices > 0 else None


def _gpus(config: TrainerConfig, count: int | None) -> list[int]:
    """Return the CUDA device indices for `count` processes, or all of them if `count` is None.

    The list is empty if the run does not use CUDA.
    """
    if _wants_apple_gpu(config):
        return []
    present = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if config.accelerator == "cpu" or (config.accelerator == "auto" and not present):
        if isinstance(config.devices, list):
            raise SeqmodelsError("on a CPU, trainer.devices is a number of processes, not a list")
        return []
    if not present:
        raise SeqmodelsError("torch finds no CUDA GPU on this machine; use trainer=cpu")
    chosen = config.devices if isinstance(config.devices, list) else list(range(count or present))
    if max(chosen) >= present:
        raise SeqmodelsError(f"the run needs GPUs {chosen}, but torch finds only {present}")
    return chosen


def _wants_apple_gpu(config: TrainerConfig) -> bool:
    is_only = torch.backends.mps.is_available() and not torch.cuda.is_available()
    return config.accelerator == "gpu" and is_only


def _backend(config: TrainerConfig) -> str:
    return "nccl" if _gpus(config, 1) else "gloo"


def _place_from_launcher(config: TrainerConfig) -> tuple[int, int, int, int] | None:
    """Return `(rank, world size, local rank, local size)` under torchrun or srun, else None."""
    variables = os.environ
    if _is_under_srun(config):
        # SLURMEnvironment refuses a plain `srun -n 2`, so only its host-list parser is used.
        hosts = variables.get("SLURM_STEP_NODELIST") or variables.get("SLURM_NODELIST", "127.0.0.1")
        port = FIRST_PORT + int(variables.get("SLURM_JOB_ID", 0)) % N_PORTS
        variables.setdefault("MASTER_ADDR", SLURMEnvironment.resolve_root_node_address(hosts))
        variables.setdefault("MASTER_PORT", str(port))
        n_nodes = variables.get("SLURM_STEP_NUM_NODES") or variables.get("SLURM_NNODES") or 1
        rank, size, local = (int(variables[f"SLURM_{n}"]) for n in ("PROCID", "NTASKS", "LOCALID"))
        return rank, size, local, size // int(n_nodes)
    rank, size = rank_and_size()
    if not dist.is_initialized():
        rank, size = int(variables.get("RANK", 0)), int(variables.get("WORLD_SIZE", 1))
        if size == 1:
            return None
    on_node = int(variables.get("LOCAL_WORLD_SIZE", size))
    return rank, size, int(variables.get("LOCAL_RANK", rank % on_node)), on_node


def _is_under_srun(config: TrainerConfig) -> bool:
    """Return whether srun started this process as one of several tasks.

    An sbatch script also has SLURM's variables and task ids, but has no step id.
    """
    variables = os.environ
    if "RANK" in variables or not SLURMEnvironment.detect() or int(variables["SLURM_NTASKS"]) < 2:
        return False
    asks_for_several = config.devices not in (None, 1) and "SLURM_GTIDS" not in variables
    return "SLURM_STEP_ID" in variables or asks_for_several


def _leave_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


@contextmanager
def _start_workers(size: int, backend: str, job: Callable, names: Iterable[str]) -> Iterator[None]:
    """Start `size - 1` worker processes that each call `job`, and wait for them on exit.

    This process is rank 0, so the caller's callbacks run in it. The group uses the loopback
    interface by default. The caller must restore the thread count and GLOO_SOCKET_IFNAME.
    """
    script = [name.removeprefix("__main__.") for name in names if name.startswith("__main__.")]
    try:
        work = cloudpickle.dumps((job, {n: getattr(sys.modules["__main__"], n) for n in script}))
    except (pickle.PicklingError, TypeError) as error:
        raise SeqmodelsError(f"cannot send the run to other processes: {error}") from error
    n_threads = torch.get_num_threads()
    each = n_threads if "OMP_NUM_THREADS" in os.environ else max(1, n_threads // size)
    os.environ["GLOO_SOCKET_IFNAME"] = os.getenv("GLOO_SOCKET_IFNAME") or _loopback_name()
    shared = {**os.environ, "OMP_NUM_THREADS": str(each), "PYTHONPATH": os.pathsep.join(sys.path)}
    others: list[subprocess.Popen] = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job").write_bytes(work)
        try:
            for rank in range(1, size):
                command = [sys.executable, "-m", WORKER, name, str(size), backend]
                ranks = {"RANK": str(rank), "LOCAL_RANK": str(rank), "LOCAL_WORLD_SIZE": str(size)}
                others.append(subprocess.Popen(command, env=shared | ranks))
            while len(list(folder.glob("ready*"))) < len(others):
                _raise_for_failures(others, folder)
                time.sleep(0.02)
            torch.set_num_threads(each)
            join_parent(folder, 0, size, backend)
            try:
                yield
            except RuntimeError:  # torch raises only this when another process has died
                with suppress(subprocess.TimeoutExpired):
                    others[0].wait(5)
                _raise_for_failures(others, folder)
                raise
            for process in others:
                process.wait()
            _raise_for_failures(others, folder)
        finally:
            for process in others:
                process.kill()
                process.wait()
            _leave_group()


def _loopback_name() -> str:
    """Return the name by which Gloo knows the loopback interface.

    On Windows, Gloo lists interfaces by their display names, which `socket` does not give.
    """
    return "Loopback Pseudo-Interface 1" if sys.platform == "win32" else socket.if_indextoname(1)


def _raise_for_failures(processes: list[subprocess.Popen], folder: Path) -> None:
    """Raise a `SeqmodelsError` with the message of any worker process that has failed."""
    for rank, process in enumerate(processes, 1):
        if status := process.poll():
            note = folder / f"error{rank}"
            cause = note.read_text("utf-8") if note.exists() else f"stopped with status {status}"
            raise SeqmodelsError(f"process {rank}: {cause}")
