import csv
import io
import json
import re
import shutil
import tomllib

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from scipy.signal import resample_poly

from seqmodels.cli.main import main
from seqmodels.cli.train import compose
from tests.runs import MODELS, ROOT, python, shortened


def call(capsys, *arguments):
    """The exit status or message, and what was printed."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return stop.code, capsys.readouterr()
    return 0, capsys.readouterr()


@pytest.fixture
def manifest(digits, tmp_path):
    path = tmp_path / "test.csv"
    with open(path, "w", newline="") as file:
        rows = [(u.audio, u.words[0], u.speaker) for u in digits.split("test")]
        csv.writer(file).writerows([("audio", "text", "speaker"), *rows])
    return path


def test_transcribe_prints_a_line_for_each_file_and_goes_on_after_a_bad_one(
    digit_run, digits, tmp_path, capsys
):
    good = digits.split("train")[0]
    soundfile.write(tmp_path / "silent.wav", np.zeros(8000), 8000)
    files = [tmp_path / "absent.wav", tmp_path / "silent.wav", good.audio]
    status, printed = call(capsys, "transcribe", digit_run / "model.ckpt", *files)
    assert status == 1
    assert printed.out == f"{files[0]}\t\n{files[1]}\t\n{good.audio}\t{good.words[0]}\n"
    assert "absent.wav: missing" in printed.err and "silent.wav: silent" in printed.err


def test_any_container_rate_or_channel_count_gives_the_same_words(
    digit_run, digits, tmp_path, capsys
):
    expected = []
    for number, utterance in enumerate(digits.split("train")[::40]):
        x = soundfile.read(utterance.audio)[0]
        for name, samples, rate, subtype in (
            ("a.wav", x, 8000, "PCM_U8"),
            ("b.wav", x, 8000, "ULAW"),
            ("c.flac", resample_poly(x, 441, 80), 44100, "PCM_24"),
            ("d.ogg", resample_poly(x, 2, 1), 16000, None),
            ("e.mp3", x, 8000, None),
            ("f.wav", np.stack([0 * x, x], 1), 8000, "PCM_16"),
            ("g.wav", np.pad(x, 8000) * 0.01 + 0.2, 8000, "FLOAT"),
        ):
            soundfile.write(tmp_path / f"{number}{name}", samples, rate, subtype)
            expected.append((tmp_path / f"{number}{name}", utterance.words[0]))
    _, printed = call(capsys, "transcribe", digit_run / "model.ckpt", *dict(expected))
    assert printed.out.splitlines() == [f"{path}\t{word}" for path, word in expected]


def test_a_truncated_file_is_transcribed_and_reported(digit_run, digits, tmp_path, capsys):
    clip = digits.split("train")[0]
    (tmp_path / "cut.wav").write_bytes(clip.audio.read_bytes()[:-200])
    arguments = digit_run / "model.ckpt", tmp_path / "cut.wav", "--json"
    status, printed = call(capsys, "transcribe", *arguments)
    result = json.loads(printed.out)
    assert (status, result["status"], result["text"]) == (0, "truncated", clip.words[0])


def test_json_output_has_times_confidences_and_alternatives(digit_run, digits, capsys):
    clip = digits.split("train")[0]
    _, printed = call(
        capsys,
        "transcribe",
        digit_run / "model.ckpt",
        clip.audio,
        "--json",
        "--n-best=3",
        "--beam=500",
    )
    result = json.loads(printed.out)
    assert result["words"][0]["text"] == clip.words[0] and result["words"][0]["confidence"] > 0.9
    assert len({other["text"] for other in result["alternatives"]} - {clip.words[0]}) == 2


def test_evaluate_reproduces_the_runs_metrics(digit_run, manifest, capsys):
    metrics = json.loads((digit_run / "metrics.json").read_text())
    for flags, key in (((), "test"), (("--alone",), "test_alone")):
        _, printed = call(capsys, "evaluate", digit_run / "model.ckpt", manifest, "--json", *flags)
        assert json.loads(printed.out) == metrics[key]


def test_align_writes_textgrids_and_will_not_overwrite_them(
    digit_run, digits, manifest, tmp_path, capsys
):
    arguments = ("align", digit_run / "model.ckpt", manifest, tmp_path / "out")
    assert call(capsys, *arguments)[0] == 0
    grids = [
        textgrid.openTextgrid(str(path), False) for path in (tmp_path / "out").rglob("*.TextGrid")
    ]
    said = sorted(u.words[0] for u in digits.split("test"))
    assert sorted(grid.getTier("words").entries[0].label for grid in grids) == said
    assert all(grid.tierNames == ("words", "phones") for grid in grids)
    assert (
        sorted(line.split()[4] for line in (tmp_path / "out/words.ctm").read_text().splitlines())
        == said
    )
    assert "exists already" in call(capsys, *arguments)[0]


def test_compare_finds_no_difference_between_a_run_and_itself(digit_run, tmp_path, capsys):
    assert "p = 1" in call(capsys, "compare", digit_run, digit_run)[1].out
    assert "finished run" in call(capsys, "compare", digit_run, tmp_path)[0]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model=gru", "ar_hmm"),
        ("data=folder", "root"),
        ("init_from=absent.ckpt", "absent.ckpt: cannot be read"),
        ("stop_after=nothing", 'no stage "nothing"'),
        ("+model.stages.flat.epoks=3", "epoks"),
        ("+model.stages.ar.change.lag=3", "choose from lags, sharing"),
        ("seed=-1", "seed: should be"),
        ("decoding.lm_weight=0", "greater than 0"),
        ("model.word_states=0", "word_states"),
        ("grammar=absent.arpa", "absent.arpa"),
    ],
)
def test_a_bad_option_gets_a_message_and_no_folder(override, message, tmp_path, capsys):
    data = [] if override.startswith("data") else ["data=synthetic"]
    status, printed = call(capsys, "train", *data, override, f"out={tmp_path / 'run'}")
    assert status and message in f"{status}{printed.err}" and "Traceback" not in printed.err
    assert "executing job" not in printed.err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("path", ["a=b/[é] (1),x", "it's", "007", "${HOME}", "c:\\new\\", 'a"b'])
def test_paths_are_taken_as_typed(path):
    assert compose([f"out={path}"])["out"] == path


def test_a_sweep_gives_each_job_its_folder(tmp_path, capsys):
    options = shortened("model=hmm", "stop_after=flat", "model.stages.flat.epochs=1")
    assert (
        call(
            capsys,
            "train",
            "-m",
            *options,
            "seed=1,2",
            f"out={tmp_path}",
            f"hydra.sweep.dir={tmp_path}",
        )[0]
        == 0
    )
    assert [
        f"seed: {job + 1}" in (tmp_path / f"{job}/config.yaml").read_text() for job in (0, 1)
    ] == [True, True]


def test_transcribing_needs_neither_lightning_nor_the_corpus(digit_run, digits, tmp_path):
    clip = digits.split("train")[0]
    paths = shutil.copy(digit_run / "model.ckpt", tmp_path), shutil.copy(clip.audio, tmp_path)
    script = (
        "import sys, seqmodels; print(seqmodels.load(sys.argv[1]).transcribe(sys.argv[2]).text,"
        "sorted({'lightning', 'hydra', 'matplotlib'} & set(sys.modules)))"
    )
    assert python("-c", script, *paths).stdout == f"{clip.words[0]} []\n"


def test_the_zoo_writes_a_row_for_each_model(tmp_path, capsys):
    options = shortened("model=hmm", "stop_after=mixtures", "model.stages.flat.epochs=2")
    options = [
        option
        for option in options
        if option.startswith(("data", "stop", "model.stages.flat", "report"))
    ]
    assert call(capsys, "zoo", tmp_path, *options, "--models=hmm,ar_hmm")[0] == 0
    rows = [row.split(" | ") for row in (tmp_path / "zoo.md").read_text().splitlines()[2:]]
    wer = json.loads((tmp_path / "ar_hmm/metrics.json").read_text())["test"]["wer"]
    assert [row[0] for row in rows] == ["| hmm", "| ar_hmm"] and rows[1][1] == f"{wer:.2f}"


def test_align_finishes_a_half_written_folder_but_keeps_what_was_edited(
    digit_run, manifest, tmp_path, capsys
):
    def contents():
        return {path: path.read_bytes() for path in out.iterdir()}

    arguments = ("align", digit_run / "model.ckpt", manifest, out := tmp_path / "out")
    call(capsys, *arguments)
    whole, (first, *grids) = contents(), sorted(out.glob("*.TextGrid"))
    for path in (*grids[3:], out / "alignment.csv", out / "phones.ctm"):
        path.unlink()
    first.write_text("corrected")
    half = contents()
    assert f"{first.name}: exists already" in call(capsys, *arguments)[0] and contents() == half
    first.unlink()
    assert call(capsys, *arguments)[0] == 0 and contents() == whole


def test_long_lists_in_warnings_are_cut_short(digit_run, tmp_path, capsys):
    rows = "".join(f"absent{n}.wav,word{n}\n" for n in range(500))
    (tmp_path / "list.csv").write_text(f"audio,text\n{rows}")
    _, printed = call(capsys, "align", digit_run / "model.ckpt", tmp_path, tmp_path / "out")
    assert "word19 (1) and 480 more" in printed.err and "480 more: missing" in printed.err
    assert len(printed.err.splitlines()) < 25


def test_the_version_is_the_projects(capsys):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert call(capsys, "--version")[1].out == f"seqmodels {project['version']}\n"


def test_the_help_of_train_is_short_and_its_examples_compose(capsys):
    status, printed = call(capsys, "train", "model=hmm", "--help")
    assert status == 0 and len(printed.out.splitlines()) < 30
    assert all(name in printed.out for name in MODELS)
    examples = re.findall(r"(?m)^  seqmodels train (model=\S+(?: \S+)*)", printed.out)
    assert [compose(line.split())["model"]["name"] for line in examples] == [
        "hmm",
        "ar_hmm",
        "hybrid",
    ]


def test_a_name_that_the_terminal_cannot_show_is_escaped(digit_run, digits, tmp_path, monkeypatch):
    clip = digits.split("train")[0]
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    main(
        ["transcribe", str(digit_run / "model.ckpt"), str(shutil.copy(clip.audio, tmp_path / "é"))]
    )
    terminal.seek(0)
    assert terminal.read().endswith(f"\\xe9\t{clip.words[0]}\n")


def test_the_command_refuses_to_resume_a_folder_with_no_run(tmp_path, capsys):
    assert "contains no run" in call(capsys, "train", f"out={tmp_path / 'typo'}", "resume=true")[0]


def test_adaptation_can_be_switched_off(digit_run, digits, monkeypatch, capsys):
    monkeypatch.delattr("seqmodels.decoding.adaptation.fmllr.FMLLR.estimate")
    main(
        ["transcribe", str(digit_run / "model.ckpt"), str(digits.utterances[0].audio), "--no-adapt"]
    )
    assert capsys.readouterr().out.split()[-1] == digits.utterances[0].words[0]
