"""GMT files, as programs and spreadsheets save them."""

import gzip

import pytest

import maxr

PLAIN = "TGF-β, early\thttp://x.org/1\tTGFB1\tSMAD2\t0123\n=1+1\tna\tNA\t7157\n"
SETS = {"TGF-β, early": ["TGFB1", "SMAD2", "0123"], "=1+1": ["NA", "7157"]}
VARIANTS = {
    "plain": PLAIN.encode(),
    "no last line end": PLAIN.strip().encode(),
    "Windows": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac": PLAIN.replace("\n", "\r").encode(),
    "UTF-16": PLAIN.encode("utf-16"),
    "gzip": gzip.compress(PLAIN.encode()),
    "padded": (PLAIN.replace("\n", "\t\t\n") + "\t\t\t\n\n").encode(),
    "quoted": PLAIN.replace("TGF-β, early", '"TGF-β, early"').replace("SMAD2", '"SMAD2"').encode(),
    "spaces": PLAIN.replace("\t", " \t ").encode(),
    "no descriptions": PLAIN.replace("http://x.org/1", "").replace("\tna", "\t").encode(),
    "Enrichr": "TGF-β, early\t\tTGFB1,1.0\tSMAD2,-0.5\t0123,1e-3\t\n=1+1\t\tNA,1\t7157,1.0\t\n".encode(),
    "CSV": '"TGF-β, early",x,TGFB1,SMAD2,0123\n=1+1,na,NA,7157,\n'.encode(),
    "repeats": (PLAIN.replace("SMAD2", "SMAD2\tTGFB1") + PLAIN).encode(),
    "comments": ("# release 3\n# human\n# symbols\n" + PLAIN).encode(),
}


def read(tmp_path, content):
    (tmp_path / "sets.gmt").write_bytes(content)
    return maxr.read_gmt(tmp_path / "sets.gmt")


@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_gives_the_same_sets(tmp_path, name):
    assert read(tmp_path, VARIANTS[name]) == SETS


def test_weights_are_not_taken_for_separators(tmp_path):
    assert read(tmp_path, b"a\t\tX,1.0\tY,1.0\nb\t\tZ,1.0\tY,1.0\nc\t\t\nd\t\t\n") == {
        "a": ["X", "Y"],
        "b": ["Z", "Y"],
        "c": [],
        "d": [],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"a\tX\nb\tY\n", "no set with a gene"),
        (b"a\t\tX\n\tna\tY\n", "line 2: the set has no name"),
        (b"a\t\tX\nb\t\tX\na\t\tY\n", "line 3: the set 'a' stands twice"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, content, message):
    with pytest.raises(maxr.FileFormatError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a\t\tX\t2-Sep\n", "dates among its genes"),
        (b"a\tX\tY\tZ\nb\tY\tX\tZ\n", "second column .* holds genes"),
        (b"a\t\tX\nb\t\tY\nc na X Y\n", "line 3 is a single cell"),
    ],
)
def test_genes_that_may_be_lost_draw_a_warning(tmp_path, content, message):
    with pytest.warns(UserWarning, match=message):
        read(tmp_path, content)
