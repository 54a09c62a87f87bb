"""Images behind a server on the loopback interface, which the tests make misbehave."""

import http.server
import re
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest

import rhopnn
from samples import RHOPNN, grid, read, write_item, write_tif, write_tifs

SECRETS = "hunter2pass", "T0KEN-abcdef"


class Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self.do_GET()

    def do_GET(self):
        server, path = self.server, Path(Path(self.path.partition("?")[0]).name)
        if server.fault == "stalls":
            server.released.wait(30)
            return
        if not path.is_file() or server.fault == "forbids":
            self.send_error(403 if server.fault == "forbids" else 404)
            return
        data, span = (
            path.read_bytes(),
            re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")),
        )
        span = span if server.fault != "has no ranges" else None
        first = int(span[1]) if span else 0
        body = data[first : int(span[2]) + 1] if span else data
        self.send_response(206 if span else 200)
        if span:
            self.send_header("Content-Range", f"bytes {first}-{first + len(body) - 1}/{len(data)}")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            if first and server.fault in ("breaks off", "breaks off once"):
                body, server.fault = (
                    body[: len(body) // 2],
                    server.fault * ("once" not in server.fault),
                )
            server.sent += len(body)
            self.wfile.write(body)


@pytest.fixture
def server(monkeypatch):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as made:
        made.fault, made.sent, made.released = "", 0, threading.Event()
        made.handle_error = lambda *_: None  # a client may hang up
        made.host = f"127.0.0.1:{made.server_port}"
        made.url = f"http://me:{SECRETS[0]}@{made.host}/pan.tif?sig={SECRETS[1]}"
        settings = {
            "no_proxy": "127.0.0.1",
            "GDAL_HTTP_LOW_SPEED_TIME": "1",
            "GDAL_HTTP_MAX_RETRY": "0",
        }
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        threading.Thread(target=made.serve_forever, args=(0.02,), daemon=True).start()
        yield made
        made.released.set()
        made.shutdown()


@pytest.fixture
def expected(pair):
    write_tifs(pair)
    large = np.pad(pair.pan, ((0, 900), (0, 900)), "wrap")
    write_tif("pan.tif", large, grid(5), tiled=True, blockxsize=128, blockysize=128)
    return rhopnn.sharpen(
        "hs.tif", "pan.tif", method="glp-fs", bounds=[500000, 3999800, 500300, 4000000]
    )


def sharpen(pan, *more):
    bounds = "500000 3999800 500300 4000000"
    arguments = "sharpen", "hs.tif", "--pan", pan, "--bounds", bounds, "--method", "glp-fs", "-v"
    done = subprocess.run(
        [*RHOPNN, *arguments, "-o", "out.tif", "--json", *more],
        capture_output=True,
        text=True,
        timeout=100,
    )
    files = "".join(path.read_text("latin-1") for path in Path().glob("out.*") if path.is_file())
    assert not any(secret in done.stdout + done.stderr + files for secret in SECRETS)
    return done


@pytest.mark.parametrize("fault", ["", "breaks off once"])
def test_only_the_window_is_fetched_and_no_secret_is_kept(server, expected, fault):
    server.fault = fault
    done = sharpen(server.url, "--report", "out.html")
    assert done.returncode == 0, done.stderr
    assert np.array_equal(read("out.tif"), expected)
    assert server.sent < 0.6 * Path("pan.tif").stat().st_size


@pytest.mark.parametrize("fault", ["stalls", "has no ranges", "breaks off", "forbids"])
def test_a_failing_server_gives_a_clear_error_and_no_output(server, expected, fault):
    server.fault = fault
    done = sharpen(server.url)
    assert done.returncode == 2
    assert f"http://{server.host}/pan.tif: cannot be read from its server" in done.stderr
    assert not Path("out.tif").exists()


def test_s3(server, expected, monkeypatch):
    # Unsigned, so that GDAL looks for no credentials anywhere.
    settings = {
        "NO_SIGN_REQUEST": "YES",
        "S3_ENDPOINT": server.host,
        "HTTPS": "NO",
        "VIRTUAL_HOSTING": "FALSE",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    assert sharpen("s3://bucket/pan.tif").returncode == 0
    assert np.array_equal(read("out.tif"), expected)


def test_no_command_repeats_a_secret(server, cli):
    for arguments in (
        ["batch", server.url, "-o", "x"],
        ["info", server.url.replace(".tif", ".nc")],
    ):
        done = cli(*arguments)
        assert (done.code, any(secret in done.err for secret in SECRETS)) == (2, False)


def test_an_items_asset_may_be_a_url_whose_secrets_reach_no_item(server, expected):
    item = write_item("guide.json", {"pan": {"href": server.url}})
    assert sharpen(item, "--stac", "--datetime=2024-06-01").returncode == 0
    assert np.array_equal(read("out.tif"), expected)
    assert "pan.tif" in Path("out.stac.json").read_text()
