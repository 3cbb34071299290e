import hashlib
import io
import time
import traceback
from types import SimpleNamespace

import numpy as np
import pytest
from file_server import serve

from optsched import InputError
from optsched.training.data import hub
from optsched.training.data.download import download

CONTENT = np.random.default_rng(0).bytes(80_000)
MD5 = f"md5:{hashlib.md5(CONTENT).hexdigest()}"

TOKEN = "hf_MadeUpForThisTest"


@pytest.fixture(autouse=True)
def no_real_token(monkeypatch, tmp_path):
    for name in ("TOKEN", "TOKEN_PATH", "ENDPOINT", "HUB_DISABLE_IMPLICIT_TOKEN"):
        monkeypatch.delenv(f"HF_{name}", raising=False)
    monkeypatch.delenv("HUGGING_FACE_HUB_TOKEN", raising=False)
    monkeypatch.setenv("HF_HOME", str(tmp_path))


@pytest.fixture
def waits(monkeypatch):
    slept = []
    clock = SimpleNamespace(sleep=slept.append, monotonic=time.monotonic)
    monkeypatch.setattr("optsched.training.data.download.time", clock)
    return slept


@pytest.fixture
def server(tmp_path):
    (tmp_path / "part0.npz").write_bytes(CONTENT)
    with serve(tmp_path) as server:
        server.target = tmp_path / "down loads/part0.npz"
        yield server


def fetch(server, faults=(), checksum=MD5, path="part0.npz", pause=0):
    server.faults["part0.npz"], log = list(faults), io.StringIO()
    download(f"{server.url}/{path}", server.target, checksum, log=log, pause=pause)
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


NOON = "Tue, 01 Jun 2021 12:00:00 GMT"


@pytest.mark.parametrize(
    ("status", "headers", "seconds"),
    [
        (429, {"Retry-After": 120}, 120),
        (503, {"Retry-After": 120}, 120),
        (429, {"Retry-After": NOON.replace("12:00", "12:04"), "Date": NOON}, 240),
        (429, {"RateLimit": '"resolvers";r=0;t=287'}, 287),
        (429, {"RateLimit": '"day";r=90;t=80000, "resolvers";r=0;t=55'}, 55),
        (429, {"RateLimit": "limit=100, remaining=0, reset=70"}, 70),
        (429, {"Retry-After": "soon"}, 0),
        (429, {"Retry-After": NOON}, 0),
    ],
)
def test_a_rate_limit_is_waited_out_and_uses_up_no_attempt(server, waits, status, headers, seconds):
    assert f"trying again in {seconds} s" in fetch(server, [(status, headers)] * 7)
    assert waits == [seconds] * 7


def test_a_rate_limit_that_names_no_time_is_outlasted(server, waits):
    fetch(server, [(429, {})] * 11, pause=1)
    assert waits[0] == 1 and sum(waits) > 300


@pytest.mark.parametrize(
    ("headers", "message"),
    [({"Retry-After": 86400}, "again in 1,440 min"), ({"Retry-After": 0}, "again to resume")],
)
def test_no_rate_limit_is_waited_on_for_ever(server, waits, monkeypatch, headers, message):
    monkeypatch.setenv("HF_ENDPOINT", server.url)
    with pytest.raises(InputError, match=f"429.*{message}.*HF_TOKEN"):
        fetch(server, [(429, headers)] * 100, pause=1)
    assert sum(waits) <= 3600


@pytest.fixture
def logged_in(server, monkeypatch):
    monkeypatch.setenv("HF_ENDPOINT", server.url)
    monkeypatch.setenv("HF_TOKEN", TOKEN)


def test_the_token_follows_a_redirect_within_the_hub(server, logged_in):
    fetch(server, path="hub/part0.npz")
    assert server.credentials == [f"Bearer {TOKEN}"] * 2


def test_the_token_goes_to_no_other_server(server, logged_in):
    with serve(server.folder) as other:
        server.storage, other.target = other.url, server.folder / "other"
        fetch(server, path="hub/part0.npz")
        fetch(other)
    assert server.credentials == [f"Bearer {TOKEN}"] and other.credentials == [None, None]


def test_only_the_hubs_own_address_is_the_hub():
    """These addresses are only compared."""
    assert hub.is_hub("https://huggingface.co/a") and hub.is_hub("https://HuggingFace.co:443/a")
    others = ["http://huggingface.co", "https://huggingface.co:8443", "https://cdn.huggingface.co"]
    others += ["https://huggingface.co.invalid", "https://huggingface.co@host.invalid"]
    assert not any(map(hub.is_hub, others))


def test_a_saved_token_is_used_unless_the_user_forbids_it(server, logged_in, monkeypatch):
    monkeypatch.delenv("HF_TOKEN")
    (server.folder / "token").write_text(f"\ufeff{TOKEN}\r\n")
    fetch(server)
    assert server.credentials == [f"Bearer {TOKEN}"]
    monkeypatch.setenv("HF_HUB_DISABLE_IMPLICIT_TOKEN", "1")
    assert hub.find_token() is None


def test_an_expired_token_does_not_stop_a_public_file(server, logged_in):
    assert "refused your token" in fetch(server, [(401, {})])
    assert server.credentials == [f"Bearer {TOKEN}", None]


@pytest.mark.parametrize("value", [TOKEN, f"{TOKEN}\nand a second line"])
def test_no_message_holds_the_token(server, logged_in, monkeypatch, capsys, value):
    monkeypatch.setenv("HF_TOKEN", value)
    with pytest.raises(InputError, match=r"Bearer <token>|a token alone") as caught:
        fetch(server, ["echo"] * 5)
    assert TOKEN not in "".join(traceback.format_exception(caught.value)) + capsys.readouterr().err
