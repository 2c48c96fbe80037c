import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pooch
import pytest

from leakkit import NetworkError, load, solve
from leakkit.network import loading
from tests.plain import CASES, TOWN, gap

EXPECTED = json.loads((CASES / "expected.json").read_text())
REFUSALS = {
    "disconnected_node.inp": "J5",
    "pipe_to_unknown_node.inp": r"line \d+.*J9.*P6",
    "duplicate_ids.inp": r"line \d+.*J2.*\n.*line \d+.*P5",
    "no_source.inp": "no tanks or reservoirs",
}


@pytest.mark.parametrize("name", EXPECTED)
def test_awkward_files(name):
    if "error" in EXPECTED[name]:
        with pytest.raises(NetworkError, match=REFUSALS[name]):
            load(CASES / name)
    else:
        assert gap(pd.Series(EXPECTED[name]["heads_m"]), solve(load(CASES / name)).head.fillna(0)) < 2e-3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    name = "é" * 3 + "cole_de_la_rue_du_Château_31"
    text = TOWN.replace("EF E F", f"{name} E F").replace("[PUMPS]", "\xa0\n[PUMPS]")
    (tmp_path / "n.inp").write_bytes(text.replace("\n", end).encode(encoding))
    net = load(tmp_path / "n.inp")
    assert net.links.loc[name, ["start", "end", "length"]].tolist() == ["E", "F", 200]


def test_a_named_code_page(tmp_path):
    (tmp_path / "n.inp").write_bytes(TOWN.replace("EF E F", "Łódź E F").encode("cp1250"))
    assert "Łódź" in load(tmp_path / "n.inp", encoding="cp1250").pipe_ids


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "not an EPANET"), (b"a,b\n1,2", "not an EPANET"), (b"PK\3\4\0\0\1x" * 9, "not a text")],
)
def test_other_files(tmp_path, content, message):
    (tmp_path / "n.inp").write_bytes(content)
    with pytest.raises(NetworkError, match=message):
        load(tmp_path / "n.inp")


@pytest.mark.parametrize(
    ("source", "message"), [("Net9", "Net3, C-Town"), ("absent.inp", "no such file"), (".", "folder"), (3, "got int")]
)
def test_other_sources(source, message):
    with pytest.raises(NetworkError, match=message):
        load(source)


def test_built_in_names(ltown):
    assert (ltown.n_junctions, len(ltown.pipe_ids)) == (782, 905)
    assert load("net3").name == "Net3"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A stand-in for C-Town's address, on loopback."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            stub.hits += 1
            self.send_response(stub.status)
            self.end_headers()
            self.wfile.write(stub.body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as stub:
        stub.hits, stub.status, stub.body = 0, 200, TOWN.encode()
        monkeypatch.setattr(loading, "_CTOWN_URL", f"http://127.0.0.1:{stub.server_port}/CTOWN.INP")
        monkeypatch.setattr(loading, "_CTOWN_SHA256", hashlib.sha256(stub.body).hexdigest())
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / name)
        monkeypatch.delenv("LEAKKIT_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=stub.serve_forever, args=(0.01,), daemon=True).start()
        yield stub
        stub.shutdown()


def test_ctown_is_downloaded_once(server):
    assert [load(name).n_junctions for name in ("C-Town", "ctown")] == [6, 6]
    assert server.hits == 1


@pytest.mark.parametrize(("status", "body"), [(404, b""), (200, b"[JUNCTIONS]\n")])
def test_a_bad_download_is_not_kept(server, tmp_path, status, body):
    server.status, server.body = status, body
    with pytest.raises(NetworkError, match="LEAKKIT_DATA"):
        load("C-Town")
    assert not [one for one in tmp_path.rglob("*") if one.is_file()]


def test_ctown_in_the_data_folder_needs_no_download(server, tmp_path, monkeypatch):
    (tmp_path / "CTOWN.INP").write_text(TOWN)
    monkeypatch.setenv("LEAKKIT_DATA", str(tmp_path))
    assert (load("C-Town").n_junctions, server.hits) == (6, 0)
