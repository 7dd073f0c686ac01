"""Files that are too wide, or that unpack without end."""

import bz2
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pytest

from geodose import InputError
from geodose.io import limits
from geodose.io.read import archives, delimited
from geodose.io.read.source import ReadOptions, read_table, shape_of

NAMES = [f"v{n}" for n in range(limits.MAX_COLUMNS + 1)]
TOO_WIDE = "10,001 columns, and the limit is 10,000"


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_wide_text(separator, header, tmp_path):
    lines = [separator.join(cells) for cells in (NAMES, ["1"] * len(NAMES))]
    (path := tmp_path / "t.csv.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    with pytest.raises(InputError, match=TOO_WIDE):
        read_table(path, ReadOptions(header=header))


@pytest.mark.slow
def test_other_wide_tables(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(NAMES)
    book.save(tmp_path / "t.xlsx")
    (tmp_path / "t.dat").write_text("\n".join(["Title", "10001", *NAMES, "1 " * len(NAMES)]))
    frame = pd.DataFrame(np.ones((1, len(NAMES))))
    for source in (tmp_path / "t.xlsx", tmp_path / "t.dat", frame):
        with pytest.raises(InputError, match=TOO_WIDE):
            read_table(source)


def test_wide_parquet_is_refused_before_it_is_tiled(field, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_COLUMNS", 4)
    field.to_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match="5 columns, and the limit is 4"):
        shape_of(tmp_path / "t.parquet")


def test_empty_cells_at_the_ends_of_lines_are_no_columns(tmp_path):
    (path := tmp_path / "t.csv").write_text("a,b\n1,2\n".replace("\n", "," * 16_382 + "\n"))
    assert read_table(path).frame.to_dict("list") == {"a": [1], "b": [2]}


def test_a_line_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "LONGEST_LINE", 1000)
    (path := tmp_path / "t.csv").write_text("a,b\n" + "1" * 5000)
    with pytest.raises(InputError, match="a line of 1,000 characters"):
        read_table(path)


def in_zip(method):
    def pack(content):
        with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
            archive.writestr("t.csv", content)
        return packed.getvalue()

    return pack


def in_tar(content, in_header=False):
    member = tarfile.TarInfo("t.csv")
    member.size = 0 if in_header else len(content)
    member.pax_headers = {"comment": content.decode()} if in_header else {}
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


PACKERS = {
    "t.csv.gz": gzip.compress,
    "t.csv.bz2": bz2.compress,
    "t.csv.xz": lzma.compress,
    "t.csv.zst": lambda content: pyarrow.compress(content, "zstd", asbytes=True),
    "t.tgz": in_tar,
    "deflate.zip": in_zip(zipfile.ZIP_DEFLATED),
    "bzip2.zip": in_zip(zipfile.ZIP_BZIP2),
    "lzma.zip": in_zip(zipfile.ZIP_LZMA),
}


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(limits, "SMALL_UNPACKED_BYTES", 50_000)
    monkeypatch.setattr(limits, "SMALL_WORKBOOK_BYTES", 50_000)
    monkeypatch.setattr(archives, "SAMPLE_SIZE", 50_000)


@pytest.mark.parametrize("unit", [b"\0", b"1,2,3,4\n"])
@pytest.mark.parametrize("name", PACKERS)
def test_repetition_is_refused_early(name, unit, tmp_path, small_limits):
    (path := tmp_path / name).write_bytes(PACKERS[name](unit * (400_000 // len(unit))))
    with pytest.raises(InputError, match="over 100 times its size"):
        read_table(path)


def test_a_tar_header_without_end(tmp_path, small_limits):
    (path := tmp_path / "t.tgz").write_bytes(in_tar(b"a" * 400_000, in_header=True))
    with pytest.raises(InputError, match="over 100 times its size"):
        read_table(path)


def test_bzip2_in_a_zip_is_not_unpacked_all_at_once(tmp_path, small_limits):
    (path := tmp_path / "t.zip").write_bytes(PACKERS["bzip2.zip"](bytes(20_000_000)))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="over 100 times its size"):
            read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", PACKERS)
def test_a_real_table_may_compress_as_well(name, tmp_path, small_limits):
    content = b"x,remark\n" + b"".join(b"%d,%s\n" % (n, b"a" * 2000) for n in range(200))
    (path := tmp_path / name).write_bytes(PACKERS[name](content))
    assert len(content) > limits.MAX_EXPANSION * path.stat().st_size
    assert read_table(path).frame["x"].tolist() == list(range(200))


def test_a_workbook_that_unpacks_without_end(field, tmp_path, small_limits):
    field.to_excel(path := tmp_path / "t.xlsx")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet2.xml", "<row/>" * 500_000)
    with pytest.raises(InputError, match="over 100 times its size"):
        read_table(path)
