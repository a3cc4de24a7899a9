import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seqmodels
from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.cli.check import check
from seqmodels.cli.main import main
from seqmodels.cli.train import compose
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import synthetic
from seqmodels.data.utterance import Utterance
from seqmodels.features.mfcc import MFCC
from seqmodels.features.npy import NpyFiles, as_npy
from seqmodels.training.run.train import train
from tests.data.test_any_bytes import EDIT, damaged
from tests.runs import run, values

X = np.arange(40, dtype=np.float32).reshape(10, 4)
BRIEF = ["data.n_speakers=3", "model.stages.flat.epochs=3", "test.alone=false"]


def read(path, **where):
    return NpyFiles(0.1, 4).read(Utterance("a", Path(path), (), **where))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A folder with the MFCCs of the synthetic digits, and a manifest that names only those."""
    folder, analysis, rows = tmp_path_factory.mktemp("npy"), MFCC(8000), []
    for u in synthetic(n_speakers=3, repeats=2).utterances:
        np.save(folder / f"{u.audio.stem}.npy", analysis(read_audio(u.audio)[0]).values)
        rows.append({"audio": f"{u.audio.stem}.npy", "text": u.words[0], "speaker": u.speaker})
    (folder / "all.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return folder, rows


@pytest.mark.parametrize(
    "array", [*map(X.astype, ("f2", "f8", ">f4", "i2")), np.asfortranarray(X), X[None]]
)
def test_a_file_gives_the_same_frames_however_it_was_saved(array, tmp_path):
    np.save(tmp_path / "a.npy", array)
    frames = read(tmp_path / "a.wav")
    assert frames.values.dtype == np.float32 and frames.values.tobytes() == X.tobytes()


def test_a_segment_gets_its_frames_from_the_recordings_file(tmp_path):
    np.save(tmp_path / "long.npy", X)
    assert np.array_equal(read(tmp_path / "long.wav", start=0.2, end=0.5).values, X[2:5])
    np.save(tmp_path / "a.npy", X[:2])  # named after the utterance, so it is cut already
    assert np.array_equal(read(tmp_path / "long.wav", start=0.2, end=0.5).values, X[:2])


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (X.T, r"shape \(4, 10\), not \(frames, 4\); transpose"),
        (X[0], r"shape \(4,\)"),
        (X[:0], "no frames"),
        (np.where(X == 13, np.nan, X), "frame 3 contains NaN"),
        (X.astype(complex), "complex128"),
        (np.array([{}]), "not a whole .npy file"),
        (b"RIFF", "not a whole .npy file"),
        (None, "cannot be read"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(array, cause, tmp_path):
    if isinstance(array, bytes):
        (tmp_path / "a.npy").write_bytes(array)
    elif array is not None:
        np.save(tmp_path / "a.npy", array)
    with pytest.raises(AudioError, match=f"a.npy: .*{cause}"):
        read(tmp_path / "a.npy")


def test_our_own_features_from_files_train_the_same_model(saved, tmp_path):
    files = ["features=npy", "features.analysis.hop=0.01", f"features.analysis.folder={saved[0]}"]
    run(tmp_path / "files", "model=hmm", *files, *BRIEF, epochs=1)
    run(tmp_path / "audio", "model=hmm", *BRIEF, epochs=1)
    for name, value in values(tmp_path / "audio").items():
        assert value.equal(values(tmp_path / "files")[name]), name
    with pytest.raises(SeqmodelsError, match="test.noise"):
        run(tmp_path / "noisy", "model=hmm", *files, "test.noise=white")


def test_a_network_takes_the_files_in_place_of_its_filter_bank(saved, tmp_path):
    files = ["features=npy", "features.analysis.hop=0.01", f"features.analysis.folder={saved[0]}"]
    run(tmp_path, "model=neural", *files, *BRIEF, "model.stages.network.min_batches=2", epochs=1)
    assert seqmodels.load(tmp_path / "model.ckpt").model.encoder.n_inputs == 13


def test_features_with_no_audio_are_trained_on_transcribed_and_aligned(saved, tmp_path, capsys):
    folder, rows = saved
    data = ["data=folder", f"data.root={folder}/all.jsonl", f"out={tmp_path}/run"]
    files = ["features=npy", "features.analysis.hop=0.01", "features.n_reduced=10"]
    checkpoint = train(compose(["model=dtw", *data, *files]))["checkpoint"]
    recogniser, path, word = (
        seqmodels.load(checkpoint),
        folder / rows[-1]["audio"],
        rows[-1]["text"],
    )
    assert recogniser.transcribe(path) == recogniser.transcribe(np.load(path))
    assert [own.text for own in recogniser.align(np.load(path), word).words] == [word]
    main(["transcribe", checkpoint, str(path)])
    assert capsys.readouterr().out.endswith(f"\t{recogniser.transcribe(path).text}\n")
    main(["align", checkpoint, f"{folder}/all.jsonl", f"{tmp_path}/out"])
    assert len(list((tmp_path / "out").rglob("*.TextGrid"))) == len(rows)


def test_check_reads_a_manifest_of_features(tmp_path, capsys):
    random = np.random.default_rng(0)
    shapes = {"a": (80, 6), "b": (90, 6), "narrow": (70, 5), "brief": (4, 6), "holed": (60, 6)}
    for name, shape in shapes.items():
        np.save(tmp_path / name, random.normal(size=shape) * (np.nan if name == "holed" else 1))
    rows = ["audio,text", *(f"{name}.npy,seven" for name in shapes)]
    for n_rows, status in (3, 0), (6, 1):
        (tmp_path / "list.csv").write_text("\n".join(rows[:n_rows]))
        assert check(str(tmp_path / "list.csv")) == status
    report = capsys.readouterr().out
    for line in (
        "2 usable files",
        "5 features, not 6",
        "gives 4 frames",
        "contains NaN",
        "3 problems",
    ):
        assert line in report


@given(st.binary() | st.lists(EDIT, max_size=3))
def test_any_bytes_give_finite_frames_or_our_own_error(tmp_path_factory, drawn):
    path, good = tmp_path_factory.getbasetemp() / "any.npy", as_npy(np.ones((9, 4), np.float32))
    path.write_bytes(drawn if isinstance(drawn, bytes) else damaged(good, drawn))
    with contextlib.suppress(AudioError):
        values = NpyFiles(0.01).read(Utterance("a", path, ())).values
        assert values.ndim == 2 and np.isfinite(values).all()
