"""The Trainer of a stage, and the processes that torchrun started."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.strategies import DDPStrategy

from seqmodels.errors import SeqmodelsError
from seqmodels.ops.ranks import rank_and_size


@contextmanager
def joined(settings: dict[str, Any]) -> Iterator[torch.device]:
    """Join the other processes, if any, and give this one's device.

    Lightning would join them in `fit`, but a stage's change sums statistics before that.
    """
    has_gpu, accelerator = torch.cuda.is_available(), settings["accelerator"]
    if accelerator not in ("cpu", "gpu", "auto"):
        raise SeqmodelsError(f'trainer.accelerator is cpu, gpu or auto, not "{accelerator}"')
    if accelerator == "gpu" and not has_gpu:
        raise SeqmodelsError("torch finds no CUDA GPU on this machine; use trainer=cpu")
    on_gpu = has_gpu and accelerator != "cpu"
    device = (
        torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        if on_gpu
        else torch.device("cpu")
    )
    if on_gpu:
        torch.cuda.set_device(device)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or dist.is_initialized():
        yield device
        return
    dist.init_process_group("nccl" if on_gpu else "gloo")
    try:
        yield device
    finally:
        dist.destroy_process_group()


def make_trainer(
    settings: dict[str, Any], device: torch.device, name: str, epochs: int, by_gradient: bool
) -> lightning.Trainer:
    size = rank_and_size()[1]
    on_node = int(os.environ.get("LOCAL_WORLD_SIZE", size))
    shown = sys.stdout.isatty() if settings["progress_bar"] is None else settings["progress_bar"]
    # Buffers hold statistics that every rank has computed for itself.
    ddp = DDPStrategy(find_unused_parameters=True, broadcast_buffers=False) if size > 1 else "auto"
    options: dict[str, Any] = {
        "strategy": ddp,
        "devices": on_node if size > 1 else 1,
        "num_nodes": size // on_node if size > 1 else 1,
        "max_epochs": epochs,
        "callbacks": [_StageBar(name)] if shown else [],
        "enable_progress_bar": shown,
        "logger": False,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        "inference_mode": False,
        "accelerator": device.type,
        "precision": settings["precision"] if by_gradient else "32-true",
    }
    return lightning.Trainer(**options)


class _StageBar(TQDMProgressBar):
    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name

    def init_train_tqdm(self) -> Any:
        bar = super().init_train_tqdm()
        bar.leave = False
        return bar

    def on_train_epoch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        super().on_train_epoch_start(trainer)
        place = f"{trainer.current_epoch + 1}/{trainer.max_epochs}"
        self.train_progress_bar.set_description(f"{self._name} {place}")
