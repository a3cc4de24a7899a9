"""The `seqmodels` command's parser and entry point. A subcommand is imported only when it runs."""

import atexit
import gc
import io
import os
import sys
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from importlib.metadata import version
from pkgutil import resolve_name

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.progress import reporting
from seqmodels.cli.conf import choices
from seqmodels.cli.messages import showing_messages

ZOO = "hmm,ar_hmm,hybrid,spam,mpc,malcom,dtw"
TRAIN_HELP = """examples:
  seqmodels train model=hmm                              train on spoken digits
  seqmodels train model=ar_hmm data=an4 dry_run=true     only list the stages
  seqmodels train model=hybrid data=folder data.root=my/corpus trainer=gpu
  seqmodels train out=runs/an4 resume=true               continue a stopped run
  seqmodels train -m model=hmm,ar_hmm seed=1,2           train each combination

choices:
{choices}

other keys: out, seed, init_from, stop_after, lexicon, grammar, model.units, test.noise
--cfg job prints every key with its value, and --hydra-help lists Hydra's own options."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the `seqmodels` command with `arguments`, by default those of the process."""
    if arguments is None and sys.argv[1:2] in (["transcribe"], ["listen"]):
        # Loading makes a million lasting objects, which the garbage collector would visit again
        # and again, and once more at exit.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # By default torch's idle threads spin for milliseconds after each operation, on cores that the
    # numba kernels need. OpenMP reads these variables when torch is first imported.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")
        os.environ.setdefault("KMP_BLOCKTIME", "0")
    if isinstance(sys.stdout, io.TextIOWrapper) and "utf" not in sys.stdout.encoding.lower():
        sys.stdout.reconfigure(errors="backslashreplace")  # the encoding may lack some letters
    try:
        with showing_messages():
            status = _run_command(arguments)
    except (SeqmodelsError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
    if status:
        sys.exit(status)


def _run_command(arguments: list[str]) -> int | None:
    """Parse the arguments, run the subcommand, and return its exit status."""
    if arguments[:1] == ["train"]:
        if {"-h", "--help"}.isdisjoint(arguments):  # Hydra parses the arguments of train
            return _import_lasting("seqmodels.cli.train:train_command")(arguments[1:])
        arguments = ["train", "--help"]
    options = vars(_parser().parse_args(arguments))
    command = options.pop("command")
    if "-" in options.get("audio", ()):
        command = "listen:transcribe_input"
    with nullcontext() if command.startswith("listen:") else reporting():  # live audio has no end
        return resolve_name(f"seqmodels.cli.{command}")(**options)


def _import_lasting(name: str) -> Callable[..., int | None]:
    """Import a function, and keep garbage collection from visiting its modules' many objects."""
    gc.disable()
    try:
        return resolve_name(name)
    finally:
        gc.freeze()
        gc.enable()


def _parser() -> ArgumentParser:
    parser = ArgumentParser("seqmodels", description="Train and use speech recognisers.")
    parser.add_argument("--version", action="version", version=f"seqmodels {version('seqmodels')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, target: str, purpose: str, *parents: ArgumentParser) -> ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose, parents=parents)
        added.set_defaults(command=target)
        return added

    model, grammar, corpus, as_json = _shared_options()
    train = command("train", "", "Train and test a model: seqmodels train model=ar_hmm")
    train.usage = "seqmodels train [KEY=VALUE ...]"
    train.formatter_class = RawDescriptionHelpFormatter
    train.epilog = TRAIN_HELP.format(choices=choices())

    purpose, parents = "Print the words spoken in each audio file", (model, grammar, as_json)
    add = command("transcribe", "recognise:transcribe", purpose, *parents).add_argument
    add("audio", metavar="AUDIO", nargs="+", help="audio files, or - to stream standard input")
    add("--rate", type=int, metavar="HZ", help="with -, the rate of raw 16-bit mono PCM")
    add("--same-speaker", action="store_true", help="treat all the files as one speaker's")
    add("--n-best", type=int, default=1, metavar="N", help="with --json, list N best hypotheses")
    formats, format_help = ("txt", "json", "srt", "vtt", "ctm"), "the output format (default: txt)"
    add("--format", choices=formats, dest="file_format", help=format_help)
    add("--output", metavar="DIR", dest="folder", help="write a file for each recording here")

    purpose = "Print the words that the microphone hears"
    add = command("listen", "listen:listen", purpose, *parents).add_argument
    add("--microphone", metavar="NAME", help="a device's number, or a part of its name")
    add("--format", choices=formats, dest="file_format", help=format_help)

    purpose = "Measure the word error rate on a corpus"
    add = command("evaluate", "recognise:evaluate", purpose, *parents, corpus).add_argument
    splits = "train", "valid", "test", "all"
    add("--split", choices=splits, help="the split to decode (default: test if any, else all)")
    add("--alone", action="store_true", help="decode each clip without using its speaker label")

    purpose = "Find word and phone times"
    align = command("align", "align:align", purpose, model, corpus, _language_options(False))
    align.epilog = "CORPUS may also be one recording, with its transcript beside it."
    add = align.add_argument
    add("out", metavar="OUT_DIR", help="the folder for the tiers, CTM files, tables and report")
    add("--adapt", action="store_true", help="tune the model to the corpus before aligning")
    add("--as-typed", action="store_true", help="label words as typed, not as normalised")
    add("--flags", action="store_true", help="add a tier that marks doubtful stretches")
    add("--confidences", action="store_true", help="add tiers of confidences to TextGrids")
    kinds, purpose = ("textgrid", "eaf", "json", "csv"), "the tiers' format (default: textgrid)"
    add("--format", choices=kinds, default="textgrid", dest="file_format", help=purpose)
    purpose = "first make the transcripts with english, a checkpoint, or hf:NAME such as Whisper"
    add("--transcribe", metavar="MODEL", dest="transcriber", help=purpose)

    purpose = "Write a lexicon of a corpus's words in IPA, to correct and pass to align"
    pronounce = command(
        "pronounce", "pronounce:pronounce", purpose, corpus, _language_options(True)
    )
    add = pronounce.add_argument
    add("out", metavar="OUT_FILE", help="the lexicon to write")
    add("--lexicon", metavar="FILE", help="pronunciations in IPA to keep")

    purpose = "Measure the boundary errors of TextGrids against reference TextGrids"
    add = command("boundaries", "boundaries:boundaries", purpose, as_json).add_argument
    add("aligned", metavar="ALIGNED", help="the TextGrid to score, or a folder of them")
    add("reference", metavar="REFERENCE", help="the reference TextGrid, or a folder of them")
    add("--word-tier", default="words", metavar="NAME", help="the reference's word tier")
    add("--phone-tier", default="phones", metavar="NAME", help="the reference's phone tier")
    add("--phone-map", metavar="FILE", help="lines of a model phone and its reference labels")

    add = command("check", "check:check", "List the problems in a corpus", corpus).add_argument
    add("--lexicon", metavar="FILE", help="check against this lexicon, not the corpus's")

    purpose = "Test whether two runs' word error rates differ significantly"
    add = command("compare", "compare:compare", purpose).add_argument
    add("runs", metavar="RUN", nargs=2, help="the folder of a finished run")

    add = command("zoo", "zoo:zoo", "Train several models and compare them in a table").add_argument
    add("out", metavar="OUT_DIR", help="the folder for the runs and the table, zoo.md")
    add("overrides", metavar="KEY=VALUE", nargs="*", help="config overrides, as for train")
    add("--models", metavar="A,B", default=ZOO, help="the recipes to train (default: %(default)s)")

    add = command("gpu", "gpu.command:gpu", "Check and time training on a GPU").add_argument
    add("overrides", metavar="KEY=VALUE", nargs="*", help="config overrides, as for train")
    add("--models", metavar="A,B", help="the recipes to check (default: all)")

    add = command("cache", "cache:cache", "Show or clear the cache folder").add_argument
    purpose = "delete the named parts, or with no names all but the downloaded corpora"
    add("--clear", metavar="NAME", nargs="*", help=purpose)
    return parser


def _language_options(required: bool) -> ArgumentParser:
    """Return the parent parser for the options that describe the transcripts' language."""
    add = (parser := ArgumentParser(add_help=False)).add_argument
    purpose = "the transcripts' language: an ISO 639 code such as de or hin, or ipa"
    add("--language", metavar="CODE", required=required, help=purpose)
    add("--letters", metavar="CHARS", default="", help="punctuation or digits that belong to words")
    add("--separators", metavar="CHARS", default="", help="characters that separate words")
    return parser


def _shared_options() -> list[ArgumentParser]:
    """Return the parent parsers for the model, the decoding options, the corpus and `--json`."""
    parsers = [ArgumentParser(add_help=False) for _ in range(4)]
    model, grammar, corpus, as_json = (parser.add_argument for parser in parsers)
    model("checkpoint", metavar="CKPT", help="a checkpoint file, english, multilingual, or hf:NAME")
    model("--device", default="cpu", help="the torch device, such as cuda (default: cpu)")
    model("--trust", action="store_true", help="let the checkpoint run code from outside seqmodels")
    model("--lexicon", metavar="FILE", help="a lexicon of additional pronunciations")
    grammar("--words", metavar="FILE", help="recognise any sequence of the words in this file")
    grammar("--phrases", metavar="FILE", help="recognise one of the lines in this file, or none")
    purpose = "with --phrases, choose the nearest even if the speech is something else"
    grammar("--no-reject", action="store_false", dest="reject", default=None, help=purpose)
    grammar("--lm", metavar="ARPA", dest="language_model", help="decode with this n-gram model")
    grammar("--rescore", metavar="ARPA", help="rescore lattices with this n-gram model")
    grammar("--hotwords", metavar="FILE", help="add and favour the names or phrases in this file")
    grammar("--boost", type=float, help="how strongly to favour hot words (default: 5)")
    grammar("--garbage", action="store_true", help="skip speech that is outside the grammar")
    grammar("--no-adapt", action="store_false", dest="adapt", help="skip speaker adaptation")
    grammar("--lm-weight", type=float, help="language-model weight; divides the acoustic scores")
    grammar("--penalty", type=float, help="word insertion penalty")
    grammar("--beam", type=float, help="search beam; larger is slower and more accurate")
    grammar("--max-active", type=int, help="the most tokens to keep at a frame; raise with --beam")
    grammar("--forward", action="store_true", default=None, help="rank hypotheses by summed paths")
    purpose = "for hf: models, the probability of a word that is missing from --lm"
    grammar("--unknown-rate", type=float, help=purpose)
    corpus("corpus", metavar="CORPUS", help="a manifest, a folder, digits, fsdd or an4")
    corpus("--allow-commands", action="store_true", help="run the commands in a Kaldi wav.scp")
    as_json("--json", action="store_true", dest="as_json", help="print detailed results as JSON")
    return parsers
