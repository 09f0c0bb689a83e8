"""Downloads, from a server of the test's own."""

import bz2
import hashlib
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest

from dtrain.data.formats import catalogue

CONTENT = b"1 1:1 2:1\n-1 1:-1\n"
FILE = catalogue.File("tiny.bz2", 2, 2, hashlib.sha256(CONTENT).hexdigest())


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The path of the file that the server hands out."""
    (folder := tmp_path / "server").mkdir()
    monkeypatch.setitem(catalogue.CATALOGUE, "tiny", catalogue.Entry("two rows", FILE))
    monkeypatch.setattr(catalogue, "folders", lambda: [tmp_path / "cache"])
    monkeypatch.setattr(SimpleHTTPRequestHandler, "log_message", lambda *_: None)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        monkeypatch.setenv("DTRAIN_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield folder / FILE.name
        server.shutdown()


def test_a_regression_fits_the_classes_of_a_named_set_as_signs_and_a_file_as_it_is(served, train):
    Path("cache").mkdir()
    Path("cache", FILE.name).write_bytes(bz2.compress(b"2 1:1\n1 2:1\n"))
    flags = "--loss squared --agents 2 --no-intercept"
    assert train(f"--data tiny {flags}").model["coef"] == pytest.approx([1, -1])
    assert train(f"--data cache/{FILE.name} {flags}").model["coef"] == pytest.approx([2, 1])


def test_a_download_is_kept_and_used(served, dtrain, train):
    served.write_bytes(bz2.compress(CONTENT))
    assert bz2.decompress(Path(dtrain("data fetch tiny").out.strip()).read_bytes()) == CONTENT
    served.unlink()
    assert train("--data tiny --agents 2 --l2 1").model["coef"].shape == (1, 2)
    assert "tiny.bz2" in dtrain("data list").out


@pytest.mark.parametrize(
    "content",
    [None, bz2.compress(CONTENT)[:-5], bz2.compress(CONTENT.replace(b"2:1", b"2:7")), b"<html>Log in</html>"],
    ids=["absent", "cut off", "other content", "web page"],
)
def test_a_bad_download_leaves_nothing_and_says_which_file_goes_where(content, served, dtrain):
    if content:
        served.write_bytes(content)
    ended = dtrain("data fetch tiny")
    assert ended.status == 2 and f"put it at {Path.cwd() / 'cache' / 'tiny.bz2'}" in ended.err
    assert not list(Path().glob("cache/*"))


def test_an_uncertain_hash_only_warns_if_the_shape_is_right(served):
    served.write_bytes(bz2.compress(CONTENT.replace(b"2:1", b"2:7")))
    with pytest.warns(UserWarning, match="right shape"):
        assert catalogue.fetch(replace(FILE, certain=False)).exists()


def test_the_recorded_hashes_are_those_of_the_real_files(real_data):
    for file in catalogue.CATALOGUE["a9a"].files:
        assert hashlib.sha256(catalogue.fetch(file).read_bytes()).hexdigest() == file.sha256
