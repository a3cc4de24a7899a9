"""`seqmodels zoo`: train several models on one corpus, and compare them in a table."""

from pathlib import Path
from typing import Any

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.base.files import write_atomically
from seqmodels.base.memory import keep_freed_memory
from seqmodels.cli.train import train

HEADER = (
    "| Model | Word error, % | 95% interval | Errors | Clips alone, % | Parameters | Seconds |\n"
    "|---|---|---|---|---|---|---|\n"
)


def zoo(out: str, overrides: list[str], models: str) -> None:
    """Train each of the comma-separated `models` in a subfolder of `out`, and write `zoo.md` there.

    Finished runs are reused, so the command can be repeated after an interruption.
    """
    table = Path(out, "zoo.md")
    if table.exists() and not table.read_bytes().startswith(HEADER.encode()):
        raise FileError(table, "is in the way of the table; choose another OUT_DIR")
    keep_freed_memory()
    rows = []
    for name in models.split(","):
        keys = f"model={name}", f"out={Path(out, name)}", "resume=true"
        metrics = train(*overrides, *keys)
        if "checkpoint" in metrics:  # a dry run has none
            rows.append(_row(metrics))
    if not rows:
        return
    with write_atomically(table) as temporary:
        temporary.write_bytes((HEADER + "".join(rows)).encode())
    print(f"\n{HEADER}{''.join(rows)}\nTable: {table}")


def _row(metrics: dict[str, Any]) -> str:
    """Format one run's metrics as a row of the Markdown table."""
    test = metrics["test"]
    if not test["words"]:
        raise SeqmodelsError("the corpus has no test utterances to compare the models on")
    cells = (
        metrics["model"],
        f"{test['wer']:.2f}",
        "{:.2f} to {:.2f}".format(*test["interval"]),
        f"{test['errors']} of {test['words']}",
        f"{metrics['test_alone']['wer']:.2f}" if metrics["test_alone"] else "",
        f"{metrics['parameters']:,}",
        f"{metrics['seconds']:.0f}",
    )
    return f"| {' | '.join(cells)} |\n"
