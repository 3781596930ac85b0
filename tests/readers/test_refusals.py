import gzip
import io
import lzma
import tarfile

import netCDF4
import numpy as np
import pytest
from support.orbits import content, read

from calnoise import InputError
from calnoise.config import Config
from calnoise.readers import identify, read_bursts

ORBIT = "NSS.GHRR.NP.D10060.S0000.E0141.B0000000.GC"


def tar():
    buffer, data = io.BytesIO(), content("klm-gac")
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        member = tarfile.TarInfo(ORBIT)
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


UNUSABLE = {
    "empty": (bytes, "is empty"),
    "random": (lambda: np.random.default_rng(0).bytes(300_000), "no format that calnoise knows"),
    "zeros": (lambda: bytes(300_000), "no format that calnoise knows"),
    "html": (lambda: b"<!DOCTYPE html><title>404 Not Found</title>", "HTML page.*fetch"),
    "text": (lambda: b"Access denied\n", "failed download"),
    "tar": (tar, "tar or zip file"),
    "tar.gz": (lambda: gzip.compress(tar()), "tar or zip file"),
    "twice": (lambda: lzma.compress(gzip.compress(b"orbit")), "compressed twice"),
    "eps": (lambda: b"\x01" + bytes(19) + b"PRODUCT_NAME = AVHR_xxx_1B", "EPS.*order.*CLASS"),
    "bufr": (lambda: b"IUTX01 KWBC\r\r\nBUFR\x00\x10\x00\x04" + bytes(99), "BUFR.*order"),
    "headless": (lambda: content("klm-gac")[5000:], "its start is missing"),
    "bit-packed": (lambda: bytes.fromhex("a116fd719d83c950") + bytes(20_000), "raw16"),
}


@pytest.mark.parametrize("case", UNUSABLE)
def test_a_refusal_names_the_file_the_cause_and_the_way_out(tmp_path, case):
    make, reason = UNUSABLE[case]
    with pytest.raises(InputError, match=f"{ORBIT}: .*{reason}"):
        read(tmp_path, make(), ORBIT)
    assert identify(tmp_path / ORBIT, Config()).kind == "unusable"


@pytest.mark.parametrize("name", ["README", "notes.md", f"{ORBIT}.md5", "SHA256SUMS", "index.html"])
def test_companions_are_not_broken_orbits(tmp_path, name):
    (tmp_path / name).write_text("<html>" if "html" in name else f"0123abcd  {ORBIT}\n")
    assert identify(tmp_path / name, Config()).kind == "other"


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_bursts(tmp_path / "absent", Config())
    with pytest.raises(InputError, match="is a folder"):
        read_bursts(tmp_path, Config())


@pytest.mark.parametrize("kind", ["pod-gac", "klm-gac", "hrpt"])
def test_unpacking_stops_at_the_limit(tmp_path, kind):
    packed = gzip.compress(content(kind)) + gzip.compress(bytes(1 << 20)) * 10_000
    with pytest.raises(InputError, match=r"limit of 0\.01 GiB.*max_unpacked_gib"):
        read(tmp_path, packed, max_unpacked_gib=0.01)


def test_netcdf_that_declares_too_much_is_not_loaded(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        for name, size in {"channel": 5, "scan": 10**9, "sample": 10}.items():
            file.createDimension(name, size)
        file.createVariable("space_counts", "i2", tuple(file.dimensions), zlib=True)
    with pytest.raises(InputError, match="declares more than the limit of 4 GiB"):
        read_bursts(tmp_path / "huge.nc", Config())
