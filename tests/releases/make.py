"""Record what the present code offers: `python -m tests.releases.make FOLDER_NAME`.

Run it once for each release. The record of a release is never made again.
"""

import inspect
import json
import re
import shutil
import sys
from importlib import import_module
from pathlib import Path

import seqmodels
from seqmodels.cli.conf import CONF
from tests.manual import INTERFACE, PAGES, code_of, commands_of, flags_by_command, text_of


def find(name):
    """The object that `module.attribute` or `module.attribute:member` names."""
    path, _, member = name.partition(":")
    module, _, attribute = path.rpartition(".")
    found = getattr(import_module(module), attribute)
    return getattr(found, member) if member else found


def listed_names():
    yield from (f"seqmodels.{name}" for name in seqmodels.__all__)
    yield from (f"seqmodels.plots.{name}" for name in seqmodels.plots.__all__)
    for path in CONF.rglob("*.yaml"):
        yield from re.findall(r"_target_: (seqmodels[\w.]+)", text_of(path))
    table = text_of(INTERFACE).partition("## From other modules")[2]
    for cells in re.findall(r"^\| (`.*) \| (.*) \|$", table, re.MULTILINE):
        modules, names = (re.findall(r"`(\w[\w.]*)`", cell) for cell in cells)
        for name in (dotted.partition(".")[0] for dotted in names):
            homes = (f"seqmodels.{module}" for module in modules)
            yield next(f"{home}.{name}" for home in homes if hasattr(import_module(home), name))


def documented_members(owner, mentioned):
    own = [base for base in owner.__mro__ if base.__module__.startswith("seqmodels")]
    return mentioned & {name for base in own for name in vars(base) if not name.startswith("_")}


def arguments_of(found):
    if not (inspect.isroutine(found) or inspect.isclass(found)):
        return []
    try:
        parameters = inspect.signature(found).parameters.values()
    except ValueError:  # an exception that takes whatever its built-in base takes
        return []
    return [p.name for p in parameters if p.name != "self" and "VAR" not in p.kind.name]


def main():
    folder = Path(__file__).parent / sys.argv[1]
    (folder / "examples").mkdir(parents=True)
    shutil.copytree(CONF, folder / "conf")
    for page in filter(code_of, PAGES):
        example = folder / "examples" / f"{page.stem.lower()}.txt"
        example.write_text(code_of(page), encoding="utf-8")

    called = re.findall(r"[`.](\w+)\(", "".join(map(text_of, PAGES)))
    mentioned = {*called, *re.findall(r"[`.](\w+)`", text_of(INTERFACE))}
    names = set(listed_names())
    for name in [n for n in names if n.count(".") == 1 and inspect.isclass(find(n))]:
        names |= {f"{name}:{member}" for member in documented_members(find(name), mentioned)}
    tables = {
        "names": {name: arguments_of(find(name)) for name in sorted(names)},
        "flags": {name: sorted(flags) for name, flags in flags_by_command().items()},
        "commands": sorted({command for page in PAGES for command in commands_of(page)}),
    }
    (folder / "surface.json").write_text(json.dumps(tables, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
