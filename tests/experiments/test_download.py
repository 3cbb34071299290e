import hashlib
import io

import numpy as np
import pytest
from file_server import serve

from optsched import InputError
from optsched.training.data.download import download

CONTENT = np.random.default_rng(0).bytes(80_000)
MD5 = f"md5:{hashlib.md5(CONTENT).hexdigest()}"


@pytest.fixture
def server(tmp_path):
    (tmp_path / "part0.npz").write_bytes(CONTENT)
    with serve(tmp_path) as server:
        server.target = tmp_path / "down loads/part0.npz"
        yield server


def fetch(server, faults=(), checksum=MD5, path="part0.npz"):
    server.faults["part0.npz"], log = list(faults), io.StringIO()
    download(f"{server.url}/{path}", server.target, checksum, log=log, pause=0)
    assert server.target.read_bytes() == CONTENT
    return log.getvalue()


def starts(server):
    return [start for _, start in server.requests]


def test_a_download_reports_progress_and_happens_once(server):
    assert " MB" in fetch(server)
    fetch(server)
    assert starts(server) == [0]


def test_cut_connections_resume_for_as_long_as_they_make_progress(server):
    fetch(server, ["cut"] * 7)
    assert starts(server) == list(range(0, 80_000, 10_000))


@pytest.mark.parametrize(
    "faults", [["busy"], ["html"], ["corrupt"], ["cut", "no ranges"], ["cut", "html", "corrupt"]]
)
def test_passing_faults_are_retried(server, faults):
    fetch(server, faults)
    assert not server.faults["part0.npz"]


def test_a_later_run_resumes(server):
    with pytest.raises(InputError, match=r"503.*run again to resume"):
        fetch(server, ["cut", *["busy"] * 4])
    fetch(server)
    assert starts(server)[-1] == 10_000


@pytest.mark.parametrize(
    ("options", "message", "requests"),
    [
        ({"faults": ["html"] * 5}, "a web page", 5),
        ({"checksum": "md5:" + "0" * 32}, f"has the checksum {MD5}, not md5:0", 2),
        ({"path": "absent.npz"}, "404", 0),
        ({"checksum": None}, "no checksum", 1),
        ({"checksum": None, "path": "hub/part0.npz", "faults": ["corrupt"] * 2}, "sha256", 2),
    ],
)
def test_lasting_faults_are_named_and_leave_no_file(server, options, message, requests):
    with pytest.raises(InputError, match=message):
        fetch(server, **options)
    assert not server.target.exists() and len(server.requests) == requests


def test_correcting_a_checksum_fetches_nothing_again(server):
    with pytest.raises(InputError, match="checksum"):
        fetch(server, checksum="md5:" + "0" * 32)
    fetch(server)
    assert starts(server) == [0, 0, len(CONTENT)]


def test_the_hubs_announced_checksum_serves_through_a_resume(server):
    fetch(server, ["cut"], checksum=None, path="hub/part0.npz")
    assert starts(server) == [0, 10_000]
