"""`seqmodels COMMAND`. Each command imports what it needs only when it runs."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pkgutil import resolve_name

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.progress import reporting
from seqmodels.cli.conf import choices
from seqmodels.cli.messages import show_messages

TRAIN_HELP = """examples:
  seqmodels train model=hmm                                 spoken digits
  seqmodels train model=ar_hmm data=an4 out=runs/an4
  seqmodels train model=hybrid data=folder data.root=my/corpus trainer=gpu
  seqmodels train out=runs/an4 resume=true                  go on after a stop
  seqmodels train -m model=hmm,ar_hmm seed=1,2              a sweep

choices:
{choices}

other keys: out, seed, init_from, stop_after, lexicon, grammar, model.units, test.noise
--cfg job prints every key with its value, and --hydra-help lists Hydra's own options."""


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # After each operation torch's threads spin for milliseconds, on the cores that our kernels need
    # next. OpenMP reads these variables when torch is first imported.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")
        os.environ.setdefault("KMP_BLOCKTIME", "0")
    show_messages()
    if isinstance(sys.stdout, io.TextIOWrapper) and "utf" not in sys.stdout.encoding.lower():
        sys.stdout.reconfigure(errors="backslashreplace")  # words may have letters that it lacks
    try:
        if arguments[:1] == ["train"] and {"-h", "--help"}.isdisjoint(arguments):
            status = resolve_name("seqmodels.cli.train:train_command")(arguments[1:])
        else:
            arguments = ["train", "--help"] if arguments[:1] == ["train"] else arguments
            options = vars(_parser().parse_args(arguments))
            with reporting():
                status = resolve_name(f"seqmodels.cli.{options.pop('command')}")(**options)
    except (SeqmodelsError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
    if status:
        sys.exit(status)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("seqmodels", description="Train and use speech recognisers.")
    parser.add_argument("--version", action="version", version=f"seqmodels {version('seqmodels')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str, function: str, purpose: str, *parents: argparse.ArgumentParser
    ) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose, parents=parents)
        added.set_defaults(command=function)
        return added

    model, grammar, corpus = (argparse.ArgumentParser(add_help=False) for _ in range(3))
    model.add_argument("checkpoint", metavar="CKPT", help="a checkpoint, english, or hf:NAME")
    model.add_argument("--device", default="cpu", help="for example cuda")
    model.add_argument(
        "--trust", action="store_true", help="let the checkpoint build classes that are not ours"
    )
    model.add_argument("--lexicon", metavar="FILE", help="more pronunciations")
    grammar.add_argument("--words", metavar="FILE", help="recognise any sequence of these words")
    grammar.add_argument("--phrases", metavar="FILE", help="recognise one of these lines")
    grammar.add_argument("--lm", metavar="ARPA", dest="language_model", help="use this n-gram")
    grammar.add_argument("--rescore", metavar="ARPA", help="choose from lattices by this n-gram")
    grammar.add_argument("--garbage", action="store_true", help="pass over other speech")
    grammar.add_argument(
        "--no-adapt", action="store_false", dest="adapt", help="skip adaptation to the speaker"
    )
    grammar.add_argument("--lm-weight", type=float, help="the frame scores are divided by this")
    grammar.add_argument("--penalty", type=float, help="the cost of each word")
    grammar.add_argument("--beam", type=float, help="larger is slower, and loses fewer paths")
    grammar.add_argument(
        "--forward",
        action="store_true",
        default=None,
        help="choose words by the sum of their paths",
    )
    grammar.add_argument(
        "--unknown-rate", type=float, help="how often an hf: model spells a word that --lm lacks"
    )
    corpus.add_argument("corpus", metavar="CORPUS", help="a manifest, a folder, fsdd or an4")
    corpus.add_argument(
        "--allow-commands", action="store_true", help="run the commands in a Kaldi wav.scp"
    )

    train = command("train", "", "Train and test a model: seqmodels train model=ar_hmm")
    train.usage = "seqmodels train [KEY=VALUE ...]"
    train.formatter_class = argparse.RawDescriptionHelpFormatter
    train.epilog = TRAIN_HELP.format(choices=choices())
    transcribe = command(
        "transcribe", "recognise:transcribe", "Print each file's words", model, grammar
    )
    transcribe.add_argument("audio", metavar="AUDIO", nargs="+")
    transcribe.add_argument(
        "--same-speaker", action="store_true", help="adapt to all files together"
    )
    transcribe.add_argument("--n-best", type=int, default=1, metavar="N", help="--json lists N")
    transcribe.add_argument(
        "--json", action="store_true", dest="as_json", help="with times and confidences"
    )
    evaluate = command(
        "evaluate", "recognise:evaluate", "Count word errors", model, corpus, grammar
    )
    evaluate.add_argument(
        "--split",
        choices=("train", "valid", "test", "all"),
        help="default: test if there is one, else all",
    )
    evaluate.add_argument("--alone", action="store_true", help="ignore who spoke each clip")
    evaluate.add_argument("--json", action="store_true", dest="as_json")
    align = command("align", "align:align", "Write word and phone times", model, corpus)
    align.add_argument("out", metavar="OUT_DIR")
    align.epilog = "CORPUS may also be one recording, with its transcript beside it."
    align.add_argument("--as-typed", action="store_true", help="show each word as it was typed")
    align.add_argument("--flags", action="store_true", help="add a tier of the flagged stretches")
    bounds = command("boundaries", "boundaries:boundaries", "Score TextGrids against references")
    bounds.add_argument("aligned", metavar="ALIGNED", help="a TextGrid, or a folder of them")
    bounds.add_argument("reference", metavar="REFERENCE", help="the same, with the right times")
    bounds.add_argument("--word-tier", default="words", metavar="NAME", help="of the reference")
    bounds.add_argument("--phone-tier", default="phones", metavar="NAME", help="of the reference")
    bounds.add_argument("--phone-map", metavar="FILE", help="lines of our phone and its labels")
    bounds.add_argument("--json", action="store_true", dest="as_json")
    check = command("check", "check:check", "Report a corpus's problems", corpus)
    check.add_argument("--lexicon", metavar="FILE", help="in place of the corpus's own")
    compare = command("compare", "compare:compare", "Test whether two runs' errors differ")
    compare.add_argument("runs", metavar="RUN", nargs=2, help="a finished run's folder")
    zoo = command("zoo", "zoo:zoo", "Train several models on a corpus and write a table")
    zoo.add_argument("out", metavar="OUT_DIR")
    zoo.add_argument("overrides", metavar="KEY=VALUE", nargs="*", help="as for train")
    zoo.add_argument("--models", metavar="A,B", default="hmm,ar_hmm,hybrid,spam,mpc,malcom,dtw")
    gpu = command("gpu", "gpu.command:gpu", "Check and time the kernels and the recipes on a GPU")
    gpu.add_argument("overrides", metavar="KEY=VALUE", nargs="*", help="as for train")
    gpu.add_argument("--models", metavar="A,B", help="default: all")
    cache = command("cache", "cache:cache", "Show or clear the cache folder")
    cache.add_argument(
        "--clear", metavar="NAME", nargs="*", help="delete these, or all but downloaded corpora"
    )
    return parser
