"""Every request here goes to a server that the test itself starts on loopback."""

import contextlib
import socket
import threading
import time
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from recordings import write_corpus

from dynlearn.datasets import AudioMNIST, download
from dynlearn.errors import InputError, MissingDataError

NAMES = [f"data/02/0_02_{repetition}.wav" for repetition in range(4)]
NAME = NAMES[0]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path.removeprefix(self.server.url).lstrip("/")
        self.server.requests.append(name)
        faults = self.server.faults.get(name)
        content = (self.server.corpus / name).read_bytes()
        with contextlib.suppress(ConnectionError):
            (faults.pop(0) if faults else Handler.reply)(self, content)

    def reply(self, content, status=200, headers=None):
        self.send_response(status)
        for header in (headers or {"Content-Length": len(content)}).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *args):
        pass


def busy(handler, content):
    handler.reply(b"", 503)


def not_found(handler, content):
    handler.reply(b"", 404)


def hang_up(handler, content):
    pass


def cut_off(handler, content):
    handler.reply(content[:-2], headers={"Content-Length": len(content)})


def truncated_at_source(handler, content):
    handler.reply(content[:-2])


def web_page(handler, content):
    handler.reply(b"<html>Sign in to this network</html>")


def silence(handler, content):
    time.sleep(0.3)
    handler.reply(content)


@pytest.fixture(autouse=True)
def direct_and_without_pauses(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr("pooch.core.time", SimpleNamespace(sleep=lambda _: None))


def fetch(url, root, count=1):
    return AudioMNIST(root, True, 2, 0, repetitions=range(count), url=url)


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return write_corpus(tmp_path_factory.mktemp("served"), [2, 12], [0, 1], 4, rate=8000)


@pytest.fixture
def server(corpus):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.corpus, server.requests, server.faults = corpus, [], {}
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield server
        server.shutdown()


def files(root):
    return sorted(path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file())


def test_only_the_files_asked_for_are_fetched(server, tmp_path, capsys):
    root = tmp_path / "mes données"
    data = AudioMNIST(root, True, ["02"], [0], repetitions=range(4), url=server.url + "/")
    assert sorted(server.requests) == files(root) == NAMES
    assert [r.path.read_bytes() for r in data.recordings] == [
        (server.corpus / name).read_bytes() for name in NAMES
    ]
    assert "4/4" in capsys.readouterr().err


def test_recordings_held_in_another_layout_are_not_fetched_again(server, tmp_path):
    write_corpus(tmp_path / "AudioMNIST-master", [12], [1], [0], rate=8000)
    for _ in range(2):
        assert len(AudioMNIST(tmp_path, True, 12, 1, repetitions=[0, 1], url=server.url)) == 2
        assert server.requests == ["data/12/1_12_1.wav"]


def test_nothing_is_fetched_unless_asked(server, tmp_path):
    with pytest.raises(MissingDataError):
        AudioMNIST(tmp_path, speakers=12, url=server.url)
    assert server.requests == []


@pytest.mark.parametrize("fault", [busy, hang_up, cut_off, truncated_at_source, web_page])
def test_a_passing_fault_is_retried(server, tmp_path, fault):
    server.faults[NAME] = [fault] * 3
    fetch(server.url, tmp_path)
    assert (tmp_path / NAME).read_bytes() == (server.corpus / NAME).read_bytes()


@pytest.mark.parametrize(
    ("fault", "cause"), [(busy, "503"), (cut_off, "IncompleteRead"), (web_page, "is damaged")]
)
def test_a_lasting_fault_is_named_and_leaves_no_file(server, tmp_path, fault, cause):
    server.faults[NAME] = [fault] * 9
    with pytest.raises(MissingDataError, match=f"{NAME} in 4 attempts.*{cause}.*run again"):
        fetch(server.url, tmp_path)
    assert len(server.requests) == 4
    assert files(tmp_path) == []


def test_a_silent_server_times_out(server, tmp_path, monkeypatch):
    monkeypatch.setattr(download, "TIMEOUT", 0.05)
    server.faults[NAME] = [silence] * 4
    with pytest.raises(MissingDataError, match="timed out"):
        fetch(server.url, tmp_path)


@pytest.mark.parametrize(("status", "pause"), [(429, None), (429, 120), (403, 120), (503, 120)])
def test_a_rate_limit_is_named_and_not_asked_again(server, tmp_path, status, pause):
    headers = pause and {"Retry-After": pause}
    server.faults[NAME] = [lambda handler, _: handler.reply(b"", status, headers)]
    wait = f"Wait {pause} s" if pause else "Wait"
    with pytest.raises(MissingDataError, match=rf"rate limit .*{status}\). {wait}, .*clone"):
        fetch(server.url, tmp_path)
    assert server.requests == [NAME]


def test_redirects_are_followed_and_are_no_failures(server, tmp_path):
    server.faults[NAME] = [lambda handler, _: handler.reply(b"", 302, {"Location": f"/{NAME}"})] * 5
    fetch(server.url, tmp_path)
    assert files(tmp_path) == [NAME]


def test_the_proxy_of_the_environment_is_used_with_its_login(server, tmp_path, monkeypatch):
    def check_login(handler, content):
        server.seen = handler.path, handler.headers["Proxy-Authorization"]
        handler.reply(content)

    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("http_proxy", f"http://me:a%40b@127.0.0.1:{server.server_port}")
    server.faults[NAME] = [check_login]
    fetch(server.url, tmp_path)
    assert server.seen == (f"{server.url}/{NAME}", f"Basic {b64encode(b'me:a@b').decode()}")


def test_being_offline_is_explained(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(MissingDataError, match="Check the connection"):
            fetch(f"http://127.0.0.1:{deaf.getsockname()[1]}", tmp_path)


def test_a_file_that_the_server_lacks_is_not_retried(server, tmp_path):
    server.faults[NAME] = [not_found]
    with pytest.raises(MissingDataError, match=r"HTTP 404.*Check the url"):
        fetch(server.url, tmp_path)


def test_after_a_failure_the_next_call_fetches_only_the_rest(server, tmp_path):
    server.faults[NAMES[3]] = [not_found]
    with pytest.raises(MissingDataError):
        fetch(server.url, tmp_path, 4)
    assert files(tmp_path) == NAMES[:3]
    server.requests.clear()
    fetch(server.url, tmp_path, 4)
    assert (server.requests, files(tmp_path)) == (NAMES[3:], NAMES)


def test_a_failure_ends_the_download(server, tmp_path):
    names = [f"data/{s:02}/{d}_{s:02}_{r}.wav" for s in (2, 12) for d in (0, 1) for r in range(4)]
    server.faults |= {name: [silence] for name in names} | {NAME: [not_found]}
    with pytest.raises(MissingDataError, match="404"):
        AudioMNIST(tmp_path, True, [2, 12], [0, 1], repetitions=range(4), url=server.url)
    assert len(server.requests) < 8


def test_the_root_itself_may_be_a_link(server, tmp_path):
    (tmp_path / "disk").mkdir()
    (tmp_path / "root").symlink_to(tmp_path / "disk")
    fetch(server.url, tmp_path / "root")
    assert files(tmp_path / "disk") == [NAME]


def test_a_folder_that_cannot_be_written_is_explained(server, tmp_path):
    (tmp_path / "data").write_text("a file where the folder should be")
    with pytest.raises(InputError, match="Choose a writable folder"):
        fetch(server.url, tmp_path)


def test_only_web_addresses_are_fetched(server, tmp_path):
    for url in [server.corpus.as_uri(), str(server.corpus)]:
        with pytest.raises(InputError, match="https://"):
            fetch(url, tmp_path)
