from seqmodels.data.corpora.named import synthetic
from seqmodels.features.cache import FeatureCache
from seqmodels.features.mfcc import MFCC
from tests.cli.test_commands import call
from tests.data.test_layouts import make


def test_the_cache_is_shown_and_cleared_without_downloads_or_the_users_files(
    tmp_path, monkeypatch, capsys
):
    def files():
        return {p.relative_to(tmp_path).as_posix() for p in tmp_path.rglob("*") if p.is_file()}

    monkeypatch.setenv("SEQMODELS_CACHE", str(tmp_path))
    make(tmp_path, "notes.txt", "features/my/own.frames", **{"fsdd/a/b.wav": "x" * 1_500_000})
    FeatureCache().frames(synthetic(1, 1).utterances[0], MFCC(8000))
    before, shown = files(), call(capsys, "cache")[1].out
    assert [line.split()[0] for line in shown.splitlines()[1:-1]] == [
        "features",
        "synthetic",
        "fsdd",
    ]
    assert str(tmp_path) in shown and "1.5 MB" in shown
    assert "choose from" in call(capsys, "cache", "--clear", "notes.txt")[0] and files() == before
    call(capsys, "cache", "--clear")
    assert files() == {"notes.txt", "features/my/own.frames", "fsdd/a/b.wav"}
    call(capsys, "cache", "--clear", "fsdd")
    assert not (tmp_path / "fsdd").exists()
