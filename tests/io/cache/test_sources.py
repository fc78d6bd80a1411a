"""Downloads from a loopback server that misbehaves."""

import http.server
import io
import threading
import zipfile

import numpy as np
import pytest

from hsjax import InputError
from hsjax.io.cache import sources
from tests.training.disks import flip_a_bit


def archive(seed=0):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as file:
        file.writestr("a.bin", np.random.default_rng(seed).bytes(600_000))
    return content.getvalue()


class Handler(http.server.BaseHTTPRequestHandler):
    """Takes the server's next fault, if any is left, for each request."""

    def do_GET(self):
        server, start = self.server, int(self.headers.get("Range", "bytes=0-")[6:-1])
        fault, content = server.faults.pop(0) if server.faults else "", server.content
        server.starts.append(start)
        if fault == "busy":
            return self.send_error(503)
        start *= "no ranges" not in fault and self.headers.get("If-Range", server.tag) == server.tag
        self.send_response(206 if start else 200)
        self.send_header("ETag", server.tag)
        if "no length" not in fault:
            self.send_header("Content-Length", str(len(content) - start))
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        self.end_headers()
        body = content[start:][: 200_000 if "drop" in fault else 0 if fault == "stall" else None]
        self.wfile.write(body[:999] + bytes([body[999] ^ 1]) + body[1000:] if fault == "flip" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(sources, "_FIRST_WAIT_SECONDS", 0)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        httpd.content, httpd.tag, httpd.starts = archive(), '"first"', []
        httpd.url = f"http://127.0.0.1:{httpd.server_port}/a.zip"
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield httpd
        httpd.shutdown()


@pytest.mark.parametrize(
    "faults", [["busy", "drop", "busy", "drop"], ["drop", "no ranges"], ["drop, no length"], ["flip"], ["drop", "flip"]]
)
def test_it_gets_the_whole_archive(server, tmp_path, faults):
    server.faults = list(faults)
    assert sources.download_zip(server.url, tmp_path).read_bytes() == server.content
    assert not server.faults and not list(tmp_path.rglob("*.partial"))
    assert (max(server.starts) > 100_000) == (faults != ["flip"])


@pytest.mark.parametrize("changes", [False, True])
@pytest.mark.parametrize("fault", ["busy", "stall"])
def test_the_next_command_goes_on_unless_the_archive_has_changed(server, tmp_path, fault, changes):
    server.faults = ["drop", *[fault] * 20]
    with pytest.raises(InputError, match="the download failed.*the same command resumes it"):
        sources.download_zip(server.url, tmp_path)
    server.faults, server.starts = [], []
    if changes:
        server.content, server.tag = archive(1), '"second"'
    assert sources.download_zip(server.url, tmp_path).read_bytes() == server.content
    assert len(server.starts) == 1 and server.starts[0] > 100_000


def test_a_kept_archive_is_fetched_again_only_if_it_is_damaged(server, tmp_path):
    server.faults = []
    path = sources.download_zip(server.url, tmp_path)
    assert sources.download_zip(server.url, tmp_path) == path and len(server.starts) == 1
    flip_a_bit(path)
    unpacked = sources.as_folder(server.url, tmp_path) / "a.bin"
    assert path.read_bytes() == server.content and len(server.starts) == 2
    content = unpacked.read_bytes()
    flip_a_bit(unpacked)
    assert (sources.as_folder(server.url, tmp_path) / "a.bin").read_bytes() == content


def test_what_stays_damaged_is_not_kept(server, tmp_path):
    server.faults = ["flip"] * 2
    with pytest.raises(InputError, match="a.bin fails its checksum"):
        sources.download_zip(server.url, tmp_path)
    server.content = b"<html>Please log in</html>"
    with pytest.raises(InputError, match="not a zip archive"):
        sources.download_zip(server.url, tmp_path)
    assert {path.suffix for path in (tmp_path / "downloads").iterdir()} <= {".lock"}
