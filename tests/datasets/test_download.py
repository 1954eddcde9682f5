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
from rich.progress import Progress

from dynlearn.datasets import AudioMNIST, download
from dynlearn.datasets.download import download_wavs
from dynlearn.errors import InputError, MissingDataError, TooLargeError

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
    time.sleep(1)
    handler.reply(content)


def trickle(handler, content):
    handler.reply(content[:-50], headers={"Content-Length": len(content)})
    for byte in content[-50:]:
        time.sleep(0.02)
        handler.wfile.write(bytes([byte]))


@pytest.fixture(autouse=True)
def direct_and_without_pauses(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(download, "BACKOFF", 0.0)


@pytest.fixture
def pauses(monkeypatch):
    """The seconds that urllib3 would have slept between attempts, at the start of 1970."""
    clock = SimpleNamespace(time=lambda: 0, sleep=(slept := []).append)
    monkeypatch.setattr("urllib3.util.retry.time", clock)
    return slept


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
    download_wavs(server.url, [NAME], tmp_path)
    assert (tmp_path / NAME).read_bytes() == (server.corpus / NAME).read_bytes()


@pytest.mark.parametrize(
    ("fault", "cause"), [(busy, "HTTP 503"), (cut_off, "IncompleteRead"), (web_page, "whole WAV")]
)
def test_a_lasting_fault_is_named_and_leaves_no_file(server, tmp_path, fault, cause):
    server.faults[NAME] = [fault] * 9
    with pytest.raises(MissingDataError, match=f"{NAME} in 4 attempts.*{cause}.*run again"):
        download_wavs(server.url, [NAME], tmp_path)
    assert len(server.requests) == 4
    assert files(tmp_path) == []


@pytest.mark.parametrize("fault", [silence, trickle])
def test_a_slow_server_times_out(server, tmp_path, fault):
    server.faults[NAME] = [fault]
    with pytest.raises(MissingDataError, match="timed out"):
        download_wavs(server.url, [NAME], tmp_path, timeout=0.1, attempts=1)


def wait(value, status=429):
    return lambda handler, _: handler.reply(b"", status, {"Retry-After": value})


@pytest.mark.parametrize("status", [403, 429, 503])
def test_a_request_to_wait_is_obeyed_in_full(server, tmp_path, pauses, status, capsys):
    server.faults[NAME] = [wait(120, status), wait(7, status)]
    download_wavs(server.url, [NAME], tmp_path)
    assert (pauses, files(tmp_path)) == ([120, 7], [NAME])
    assert "Waiting 120 s" in capsys.readouterr().err


def test_a_wait_may_be_given_as_a_date_and_a_garbled_one_is_ignored(server, tmp_path, pauses):
    server.faults[NAME] = [wait("Thu, 01 Jan 1970 00:01:30 GMT"), wait("soon")]
    download_wavs(server.url, [NAME], tmp_path)
    assert (pauses, files(tmp_path)) == ([90], [NAME])


def test_a_wait_past_the_limit_is_named_and_not_cut_short(server, tmp_path, pauses):
    server.faults[NAME] = [wait(3600)]
    with pytest.raises(MissingDataError, match=r"rate limit .* 3600 s.*Wait.*clone"):
        download_wavs(server.url, [NAME], tmp_path)
    assert (pauses, server.requests) == ([], [NAME])


def test_a_lasting_rate_limit_is_not_blamed_on_the_connection(server, tmp_path):
    server.faults[NAME] = [lambda handler, _: handler.reply(b"", 429)] * 4
    with pytest.raises(MissingDataError, match=r"rate limit is reached \(HTTP 429\). Wait.*clone"):
        download_wavs(server.url, [NAME], tmp_path)


def test_redirects_are_followed_and_are_no_failures(server, tmp_path):
    server.faults[NAME] = [lambda handler, _: handler.reply(b"", 302, {"Location": f"/{NAME}"})] * 5
    download_wavs(server.url, [NAME], tmp_path, attempts=1)
    assert files(tmp_path) == [NAME]


def test_the_proxy_of_the_environment_is_used_with_its_login(server, tmp_path, monkeypatch):
    def check_login(handler, content):
        server.seen = handler.path, handler.headers["Proxy-Authorization"]
        handler.reply(content)

    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("http_proxy", f"me:a%40b@127.0.0.1:{server.server_port}")
    server.faults[NAME] = [check_login]
    download_wavs(server.url, [NAME], tmp_path)
    assert server.seen == (f"{server.url}/{NAME}", f"Basic {b64encode(b'me:a@b').decode()}")


def test_being_offline_is_explained(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(MissingDataError, match="Check the connection"):
            download_wavs(f"http://127.0.0.1:{deaf.getsockname()[1]}", NAMES, tmp_path, timeout=1)


def test_a_file_that_the_server_lacks_is_not_retried(server, tmp_path):
    server.faults[NAME] = [not_found]
    with pytest.raises(MissingDataError, match=r"HTTP 404.*Check the url"):
        download_wavs(server.url, [NAME], tmp_path)


def test_an_oversized_reply_is_refused(server, tmp_path):
    server.faults[NAME] = [lambda handler, content: handler.reply(content + bytes(5 * 2**20))]
    with pytest.raises(TooLargeError):
        download_wavs(server.url, [NAME], tmp_path)
    assert files(tmp_path) == []


def test_ctrl_c_stops_the_queue_and_the_next_call_carries_on(server, tmp_path, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(download, "CONNECTIONS", 1)
    server.faults[NAMES[1]] = [silence]
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "advance", interrupt)
        with pytest.raises(KeyboardInterrupt):
            download_wavs(server.url, NAMES, tmp_path)
    assert files(tmp_path) == NAMES[:1]

    server.faults.clear()
    server.requests.clear()
    download_wavs(server.url, NAMES, tmp_path)
    assert set(server.requests) == set(NAMES[1:])
    assert files(tmp_path) == NAMES


@pytest.mark.parametrize("link", ["data", "data/02", NAME])
def test_a_link_cannot_lead_a_download_out_of_the_root(server, tmp_path, link):
    root, outside = tmp_path / "root", tmp_path / "outside"
    outside.mkdir()
    (root / link).parent.mkdir(parents=True)
    (root / link).symlink_to(outside / "new.wav" if link == NAME else outside)
    with pytest.raises(InputError, match="outside the download folder"):
        AudioMNIST(root, True, 2, 0, repetitions=[0], url=server.url)
    assert list(outside.iterdir()) == server.requests == []


def test_a_name_cannot_lead_out_of_the_root(server, tmp_path):
    for name in ["../escaped.wav", str(tmp_path / "escaped.wav")]:
        with pytest.raises(InputError, match="outside the download folder"):
            download_wavs(server.url, [name], tmp_path / "root")


def test_the_root_itself_may_be_a_link(server, tmp_path):
    (tmp_path / "disk").mkdir()
    (tmp_path / "root").symlink_to(tmp_path / "disk")
    download_wavs(server.url, [NAME], tmp_path / "root")
    assert files(tmp_path / "disk") == [NAME]


def test_a_folder_that_cannot_be_written_is_explained(server, tmp_path):
    (tmp_path / "data").write_text("a file where the folder should be")
    with pytest.raises(InputError, match="Choose a writable folder"):
        download_wavs(server.url, [NAME], tmp_path)


def test_only_web_addresses_are_fetched(server, tmp_path):
    for url in [server.corpus.as_uri(), str(server.corpus), "http://", "http://127.0.0.1:port"]:
        with pytest.raises(InputError, match="https://"):
            download_wavs(url, [NAME], tmp_path)
