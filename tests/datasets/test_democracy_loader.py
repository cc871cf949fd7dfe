"""Finding, downloading and reading the democracy panel."""

import hashlib
import http.server
import socket
import threading
from functools import partial

import numpy as np
import pandas as pd
import pooch
import pytest
import rdata

import ife
from ife.datasets import democracy as loader

TOY = pd.DataFrame(
    {"wbcode2": [2.0, 2, 1], "year": [1961.0, 1960, 1960], "dem": [1.0, 0, 0]}
    | {"y": [700.0, np.nan, 650], "tradewb": [30.0, 31, 32]}
)


@pytest.fixture
def isolated(tmp_path, monkeypatch):
    monkeypatch.delenv("IFE_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")


@pytest.fixture
def served(isolated, tmp_path, monkeypatch):
    """A loopback server that stands in for the public file; gives the requests it saw."""
    rdata.write_rda(tmp_path / "dem.rda", {"dem": TOY})
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    server = http.server.HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(loader, "URL", f"http://127.0.0.1:{server.server_port}/dem.rda")
    digest = hashlib.sha256((tmp_path / "dem.rda").read_bytes()).hexdigest()
    monkeypatch.setattr(loader, "SHA256", digest)
    yield requests
    server.shutdown()
    server.server_close()


def test_download_is_cached(served):
    first, second = ife.datasets.load_democracy(), ife.datasets.load_democracy()
    assert served == ["/dem.rda"]
    pd.testing.assert_frame_equal(first, second)
    assert first[["country", "year"]].to_numpy().tolist() == [[1, 1960], [2, 1960], [2, 1961]]
    assert "Acemoglu" in first.attrs["source"]


def test_download_with_another_hash_is_refused(served, monkeypatch, tmp_path):
    monkeypatch.setattr(loader, "SHA256", "0" * 64)
    with pytest.raises(ife.IFEError, match="hash"):
        ife.datasets.load_democracy()
    assert not (tmp_path / "cache" / "dem.rda").exists()


@pytest.mark.parametrize("listens", [False, True], ids=["refused", "silent"])
def test_offline_says_where_to_get_the_file(isolated, monkeypatch, listens):
    monkeypatch.setattr(loader, "TIMEOUT_SECONDS", 0.2)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        monkeypatch.setattr(loader, "URL", f"http://127.0.0.1:{port.getsockname()[1]}/dem.rda")
        with pytest.raises(ife.IFEError, match=r"Get dem.rda from http.*IFE_DATA"):
            ife.datasets.load_democracy()


def test_stata_file_by_path_folder_or_environment(tmp_path, monkeypatch):
    path = tmp_path / "DDCGdata_final.dta"
    TOY.assign(country_name=["b", "b", "a"]).astype({"y": "float32"}).to_stata(path)
    monkeypatch.setenv("IFE_DATA", str(tmp_path))
    for place in (path, tmp_path, None):
        frame = ife.datasets.load_democracy(place)
        assert list(frame) == ["country", "year", "D", "y", "tradewb"]
        assert frame["y"].dropna().tolist() == [650, 700]


def test_wrong_place_or_file(tmp_path):
    with pytest.raises(ife.IFEError, match=r"There is no dem\.rda"):
        ife.datasets.load_democracy(tmp_path)
    (tmp_path / "dem.rda").write_text("<html>")
    with pytest.raises(ife.IFEError, match="is not the democracy panel"):
        ife.datasets.load_democracy(tmp_path)


def test_real_file_is_the_papers_sample(democracy, third_party):
    assert hashlib.sha256(third_party("dem.rda").read_bytes()).hexdigest() == loader.SHA256
    complete = democracy.dropna(subset=["D", "y"])
    assert (len(complete), complete["D"].sum(), complete["country"].nunique()) == (6934, 3558, 175)
