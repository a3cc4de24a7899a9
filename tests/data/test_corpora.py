import functools
import hashlib
import io
import socket
import tarfile
import threading
from dataclasses import replace
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from seqmodels.data.audio import read_audio
from seqmodels.data.corpora import download, named, openslr

CLIPS = {f"recordings/{digit}_ann_{take}.wav": b"sound" for digit in (1, 2) for take in range(9)}


def sizes(corpus):
    return [len(corpus.split(split)) for split in ("train", "valid", "test")]


def test_fsdd_has_its_official_split_or_a_held_out_speaker(corpora):
    official = named.fsdd(corpora / "fsdd")
    assert sizes(official) == [2430, 270, 300] and official.name == "fsdd"
    assert {u.audio.stem.split("_")[2] for u in official.split("test")} == set("01234")
    assert {u.words for u in official.utterances if u.id[0] == "7"} == {("seven",)}
    held = named.fsdd(corpora / "fsdd", test_speaker="theo", valid_speaker=["lucas"])
    assert sizes(held) == [2000, 500, 500] and {u.speaker for u in held.split("test")} == {"theo"}


def test_an4_validates_on_whole_speakers_and_brings_its_own_files(corpora, monkeypatch):
    monkeypatch.setenv("SEQMODELS_DATA", str(corpora))
    corpus = named.an4()
    train, valid, test = sizes(corpus)
    assert (train + valid, test, corpus.problems) == (948, 130, [])
    assert sum(len(utterance.words) for utterance in corpus.split("test")) == 773
    validators = {utterance.speaker for utterance in corpus.split("valid")}
    assert len(validators) == 7 and not validators & {u.speaker for u in corpus.split("train")}
    assert (corpus.lexicon.name, corpus.language_model.name) == ("an4.dic", "an4.lm")


def test_a_name_means_the_public_corpus_unless_it_is_a_path(corpora, tmp_path, monkeypatch):
    monkeypatch.setenv("SEQMODELS_DATA", str(corpora))
    monkeypatch.chdir(tmp_path)
    assert sizes(named.read_named("an4")) == [948, 0, 130]
    (tmp_path / "an4").write_text("audio,text\na.wav,one")
    assert len(named.read_named("an4").utterances) == 1


@pytest.mark.parametrize("source", [named.FSDD, named.AN4], ids=lambda source: source.name)
def test_the_checksums_are_those_of_the_real_corpora(corpora, source):
    assert download.checksum(corpora / source.name, source.files) == source.checksum


def test_fsdd_fails_clearly_if_it_cannot_be_had():
    with pytest.raises(download.Unavailable, match="SEQMODELS_OFFLINE.*data.root"):
        named.fsdd()


def test_the_packaged_digits_are_small_and_have_fsdds_official_split():
    assert sum(path.stat().st_size for path in named.DIGITS.parent.iterdir()) < 4e6
    corpus = named.digits()
    assert sizes(corpus) == [2430, 270, 300] and corpus.name == "digits" and not corpus.problems
    assert {u.id[-2:] for u in corpus.split("test")} == {"_0", "_1", "_2", "_3", "_4"}


def test_the_packaged_digits_are_fsdds_clips(corpora):
    originals = {u.id: u for u in named.fsdd(corpora / "fsdd").utterances}
    for u in named.digits().utterances[::97]:
        original = originals[u.id]
        assert (u.words, u.speaker, u.split) == (original.words, original.speaker, original.split)
        x, y = read_audio(u.audio, None, u.start, u.end)[0], read_audio(original.audio)[0]
        assert np.corrcoef(x, y)[0, 1] > 0.9


def archive(files):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(f"digits-26eb9aa/{name}")
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return packed.getvalue()


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that a loopback server gives out in FSDD's place."""
    (tmp_path / "recordings").mkdir()
    for name, content in CLIPS.items():
        (tmp_path / name).write_bytes(content)
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/digits.tar.gz"
        checksum = download.checksum(tmp_path, named.FSDD.files)
        monkeypatch.setattr(named, "FSDD", replace(named.FSDD, url=url, checksum=checksum))
        monkeypatch.setenv("SEQMODELS_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("SEQMODELS_OFFLINE", "0")
        monkeypatch.setattr(download._fetch.retry, "sleep", lambda seconds: None)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield tmp_path / "digits.tar.gz"
        server.shutdown()


def test_a_download_keeps_only_the_corpus_and_happens_once(served, tmp_path):
    served.write_bytes(archive(CLIPS | {"setup.py": b"", "../../outside.wav": b""}))
    assert len(named.fsdd().utterances) == len(CLIPS)
    cache = tmp_path / "cache"
    kept = {path for path in cache.rglob("*") if path.is_file() and path.stat().st_size}
    assert kept == {cache / "fsdd" / name for name in CLIPS}
    served.unlink()
    assert named.fsdd().name == "fsdd"


@pytest.mark.parametrize(
    "content, cause",
    [
        (archive(CLIPS | {"recordings/1_ann_0.wav": b"other"}), "checksum"),
        (archive(dict(list(CLIPS.items())[1:])), "checksum"),
        (archive(CLIPS)[:150], "could not be downloaded"),
        (b"<html>Please log in</html>", "could not be downloaded"),
        (None, "404"),
    ],
    ids=["changed", "incomplete", "cut off", "a web page", "absent"],
)
def test_a_bad_download_is_refused_and_leaves_nothing(served, tmp_path, content, cause):
    if content:
        served.write_bytes(content)
    with pytest.raises(download.Unavailable, match=cause):
        named.fsdd()
    assert {path.name for path in (tmp_path / "cache").iterdir()} <= {".lock-fsdd"}


@pytest.mark.parametrize("supports_ranges", [True, False])
def test_a_broken_download_is_retried_and_resumes_in_a_later_run(
    served, monkeypatch, supports_ranges
):
    content, starts = archive(CLIPS), []
    faults = iter(["cut", "busy", "cut", "busy", "busy"])

    def respond(handler):
        wanted = int(handler.headers.get("Range", "bytes=0-")[6:-1])
        starts.append(wanted)
        start, fault = wanted if supports_ranges else 0, next(faults, None)
        handler.send_response(503 if fault == "busy" else 206 if start else 200)
        handler.send_header("Content-Length", len(content) - start)
        handler.end_headers()
        handler.wfile.write(content[start:][: 32 if fault else None])

    monkeypatch.setattr(SimpleHTTPRequestHandler, "do_GET", respond)
    monkeypatch.setattr(download, "BLOCK", 16)
    with pytest.raises(download.Unavailable, match="503"):
        named.fsdd()
    assert len(named.fsdd().utterances) == len(CLIPS)
    assert starts == ([0, 32, 32, 64, 64, 64] if supports_ranges else [0, 32, 32, 32, 32, 32])


def test_a_download_from_a_silent_server_times_out(served, monkeypatch):
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        source = replace(named.FSDD, url=f"http://127.0.0.1:{silent.getsockname()[1]}/a")
        with pytest.raises(download.Unavailable, match="timed out"):
            download.locate(source)


@pytest.fixture
def publisher(served, tmp_path, monkeypatch):
    """The loopback server gives out LibriSpeech's parts, lexicon and language model."""
    monkeypatch.setattr(openslr, "SITE", named.FSDD.url.rpartition("/")[0])
    for folder in "11", "12", "31":
        (tmp_path / folder).mkdir()
    (tmp_path / "11" / openslr.LEXICON).write_text("HELLO HH AH0 L OW1\n")
    (tmp_path / "11" / openslr.LANGUAGE_MODEL).write_bytes(b"a language model")
    for place, (part, (number, _)) in enumerate(openslr.PARTS.items()):
        files = {}
        for speaker in range(10 * place, 10 * place + 10):
            stem = f"{part}/{speaker}/7/{speaker}-7"
            files[f"{stem}.trans.txt"] = f"{speaker}-7-0000 HELLO\n".encode()
            files[f"{stem}-0000.flac"] = b"sound"
        (tmp_path / str(number) / f"{part}.tar.gz").write_bytes(content := archive(files))
        monkeypatch.setitem(openslr.PARTS, part, (number, hashlib.md5(content).hexdigest()))
    return tmp_path


def test_librispeech_comes_from_its_publisher_with_a_lexicon_and_a_language_model(publisher):
    mini, full = named.mini_librispeech(), named.librispeech()
    assert (sizes(mini), sizes(full)) == ([9, 1, 10], [30, 10, 10])
    for corpus in mini, full:
        assert corpus.language_model.read_bytes() == b"a language model"
        assert corpus.lexicon.read_text().startswith("HELLO")
        assert {(u.words, u.session) for u in corpus.utterances} == {(("hello",), "7")}


def test_a_damaged_part_is_refused_and_only_it_is_fetched_again(publisher):
    good = (part := publisher / "31" / "dev-clean-2.tar.gz").read_bytes()
    part.write_bytes(archive({"dev-clean-2/other": b""}))
    with pytest.raises(download.Unavailable, match="checksum"):
        named.mini_librispeech()
    assert [p.name for p in publisher.glob("cache/mini_librispeech/[!.]*")] == ["train-clean-5"]
    part.write_bytes(good)
    (publisher / "31" / "train-clean-5.tar.gz").unlink()
    assert sizes(named.mini_librispeech()) == [9, 1, 10]


@pytest.mark.parametrize("corpus", [named.fsdd, named.an4])
def test_other_speech_does_not_get_a_public_corpus_name(corpus, tmp_path):
    (tmp_path / "list.csv").write_text("audio,text\na.wav,one")
    assert corpus(tmp_path).name == str(tmp_path)
