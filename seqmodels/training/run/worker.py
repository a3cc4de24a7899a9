"""The entry point of the extra processes that `trainer.devices=N` starts."""

import logging
import os
import pickle
import sys
from pathlib import Path

import torch.distributed as dist

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.memory import keep_freed_memory
from seqmodels.training.run.processes import join_parent


def work(folder: Path, size: int, backend: str) -> int:
    """Run the job that rank 0 pickled into `folder`, and return this process's exit status."""
    rank = int(os.environ["RANK"])
    logging.getLogger("seqmodels").setLevel(logging.ERROR)  # only rank 0 reports progress
    keep_freed_memory()
    job, from_script = pickle.loads((folder / "job").read_bytes())
    vars(sys.modules["__main__"]).update(from_script)
    join_parent(folder, rank, size, backend)
    try:
        job()
    except (SeqmodelsError, OSError) as error:
        (folder / f"error{rank}").write_text(str(error), "utf-8", "backslashreplace")
        return 1
    except KeyboardInterrupt:
        return 130
    dist.destroy_process_group()
    return 0


if __name__ == "__main__":
    sys.exit(work(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]))
