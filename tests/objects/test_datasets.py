import functools
import hashlib
import http.server
import threading
from pathlib import Path

import pytest

import maxr
from maxr.datasets import _real

FROZEN = Path(__file__).parents[1] / "frozen"

SMALL = FROZEN / "objects.RData"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A server on loopback that holds a small stand-in for kidney.RData."""
    served, requests = tmp_path / "served", []
    served.mkdir()
    (served / "kidney.RData").write_bytes((FROZEN / "rawdata.RData").read_bytes())

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            requests.append(self.path)

    httpd = http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=served))
    threading.Thread(target=httpd.serve_forever, daemon=True).start()
    monkeypatch.setattr(_real, "_BASE_URL", f"http://127.0.0.1:{httpd.server_port}/")
    monkeypatch.setitem(_real._SHA256, "kidney", hashlib.sha256((served / "kidney.RData").read_bytes()).hexdigest())
    monkeypatch.setenv("MAXR_DATA_DIR", str(tmp_path / "kept"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    yield httpd, served, requests
    httpd.shutdown()
    httpd.server_close()


def test_a_dataset_is_downloaded_once(server, tmp_path):
    assert maxr.datasets.kidney().intensity.equals(maxr.datasets.kidney().intensity)
    assert server[2] == ["/kidney.RData"]
    (tmp_path / "kept" / "kidney.RData").write_text("something else")
    with pytest.raises(maxr.FileFormatError, match="hash"):
        maxr.datasets.kidney()


def test_a_wrong_download_is_not_kept(server, tmp_path):
    (server[1] / "kidney.RData").write_text("something else")
    with pytest.raises(OSError, match="hash check"):
        maxr.datasets.kidney()
    assert not list((tmp_path / "kept").iterdir())


def test_offline_the_error_says_what_to_fetch_and_where_to_put_it(server):
    server[0].shutdown()
    server[0].server_close()
    with pytest.raises(OSError, match=r"Fetch http://.*/kidney.RData and put it in .*kept.*MAXR_DATA_DIR"):
        maxr.datasets.kidney()


def test_read_rdata(tmp_path):
    raw, data = maxr.read_rdata(SMALL, "raw"), maxr.read_rdata(SMALL, "logged")
    assert raw.intensity.values[1, 0].tolist() == [9, 10, 11, 12] and raw.flag.values.sum() == 1
    assert raw.spots.to_dict("list") == {
        "gene_id": ["007", "007", "NA", "NA"],
        "row": [1, 1, 2, 2],
        "col": [1, 2, 1, 2],
    }
    assert raw.to_xarray()["reference"].values.tolist() == [[False, True], [True, False]]
    assert data.values.equals(raw.create_data(2).values)
    with pytest.raises(maxr.FileFormatError, match="'raw', 'logged'.*name="):
        maxr.read_rdata(SMALL)
    for content in (SMALL.read_bytes()[:100], b"Array\tDye\n", b""):
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(maxr.FileFormatError):
            maxr.read_rdata(tmp_path / "bad")


@pytest.mark.parametrize("design", ["reference", "loop", "one-dye"])
def test_simulated_truth_is_recovered(design):
    data = maxr.datasets.simulate(design, 300, rng=1).create_data()
    formula = "~ Treatment + (1 | Sample)" + ("" if design == "one-dye" else " + Dye + (1 | Array)")
    found = data.genes["differential"][data.fit(formula).matest("Treatment", n_perm=0).significant()]
    assert found.sum() >= 20 and found.mean() > 0.85
