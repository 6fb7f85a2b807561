import base64
import bz2
import gzip
import io
import lzma
import random
import resource
import struct
import sys
import tarfile
import zipfile
import zlib

import lz4.block
import lz4.frame
import pytest

from awl_milter.saved.files import MailReader
from tests.support.mail import as_bytes, fields, mbox, wrapped

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MB = 1 << 20
MEMORY, LARGE = 128, 160  # in MB
COMPRESSORS = {"gz": gzip, "bz2": bz2, "xz": lzma, "zst": zstd, "lz4": lz4.frame}


def dovecot_lz4(data, size=65536):
    blocks = (lz4.block.compress(data[n : n + size], store_size=False) for n in range(0, len(data), size))
    return b"Dovecot-LZ4\r*\x9b\xc5" + struct.pack(">I", size) + b"".join(struct.pack(">I", len(b)) + b for b in blocks)


def zipped(data, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        archive.writestr("box", data)
    return file.getvalue()


def tar_header(size, kind=tarfile.REGTYPE):
    info = tarfile.TarInfo("box")
    info.size, info.type = size, kind
    return info.tobuf()


def tarred(data):
    return tar_header(len(data)) + data + bytes(-len(data) % 512 + 1024)


FORMS = {name: module.compress for name, module in COMPRESSORS.items()}
FORMS |= {"dovecot": dovecot_lz4, "zip": zipped, "tar": tarred, "tar.xz": lambda data: lzma.compress(tarred(data))}
FORMS["lzma"] = lambda data: lzma.compress(data, lzma.FORMAT_ALONE)
FORMS["pzstd"] = lambda data: b"P*M\x18" + struct.pack("<II", 4, len(frame := zstd.compress(data))) + frame


def little_memory():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY * MB, MEMORY * MB))


def test_each_form_is_read_whatever_its_name(site):
    box = mbox(fields(1), fields(2))
    paths = [site.write(str(number), pack(box)) for number, pack in enumerate(FORMS.values())]
    assert [row["score"] for row in site.replay(*paths, "-", input=zipped(box))] == [1, 2] * (len(FORMS) + 1)


def test_apple_mail(site):
    for number in (9, 10):
        mail = as_bytes(fields(number))
        site.write(f"In.mbox/A/Data/Messages/{number}.emlx", b"%-10d\n" % len(mail) + mail + b"<?xml?><plist/>")
    site.write("In.mbox/Info.plist", b"<?xml?>")
    site.write("In.mbox/A/Data/Attachments/9/2/offer.pdf", b"%PDF")
    assert [row["score"] for row in site.replay("In.mbox")] == [9, 10]


def test_a_file_that_is_cut_short_is_named(site):
    box = mbox(fields()) + random.Random(1).randbytes(100_000).hex().encode()
    cut = {name: pack(box)[:-20_000] for name, pack in FORMS.items()}
    cut["between-members"] = tarred(box)[:-1024]
    cut["broken-header"] = tarred(box)[:-1024] + b"x" * 512 + tarred(box)
    complaints = []
    list(MailReader(complaints.append).read(str(site.write(name, data)) for name, data in cut.items()))
    assert [name for name in cut if f"/{name}: it is damaged or cut short" not in "".join(complaints)] == []


@pytest.mark.parametrize("form", [*COMPRESSORS, "zip", "tar", "wrapper"])
def test_a_line_longer_than_memory_is_streamed(site, form):
    first, last = mbox(fields(1)), b"\n\n" + mbox(fields(2))
    if form == "wrapper":
        first = mbox([])[:-2] + wrapped(as_bytes(fields(), "CUT")).partition(b"CUT")[0]
    elif form == "tar":
        size = len(first + last) + LARGE * MB
        first, last = tar_header(size) + first, last + bytes(-size % 512 + 1024)
    if form == "zip":
        data = zipped(first + b"x" * (LARGE * MB) + last)
    else:
        pack = COMPRESSORS.get(form, gzip).compress
        data = pack(first) + pack(b"x" * MB) * LARGE + pack(last)
    rows = site.replay(site.write("large", data), preexec_fn=little_memory)
    assert [row["score"] for row in rows] == [8 if form == "wrapper" else 1, 2]


def test_bombs_and_foreign_forms_are_named_with_the_way_out(site):
    layers = nested = box = mbox(fields())
    for _ in range(5):
        layers, nested = gzip.compress(layers), zipped(nested)
    greedy = bytearray(lzma.compress(box))
    greedy[16] = 36  # a dictionary of 1 GB
    greedy[20:24] = struct.pack("<I", zlib.crc32(greedy[12:20]))
    locked = bytearray(zipped(box))
    locked[locked.rindex(b"PK\1\2") + 8] |= 1
    filler = gzip.compress(bytes(MB))
    directory_end = struct.pack("<4s4H2IH", b"PK\5\6", 0, 0, 1, 1, 20 * MB, 4, 0)
    cases = {
        "too many times": layers,
        "too many archives": nested,
        "xz -d": bytes(greedy),
        "tar header is too long": gzip.compress(tar_header(LARGE * MB, tarfile.XHDTYPE)) + filler * LARGE,
        "too many files": gzip.compress(b"PK\3\4") + filler * 20 + gzip.compress(directory_end),
        "other than deflate": zipped(box, zipfile.ZIP_BZIP2),
        "LZ4 block is too long": dovecot_lz4(box, 1 << 30),
        "password": bytes(locked),
        "msgconvert": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600),
        "readpst": b"!BDN\1\2\3\4SM" + bytes(600),
        "doveadm backup": b"2 M1e C5f000000\n",
        "MMDF": b"\1\1\1\1\n" + box,
        "7z x": b"7z\xbc\xaf\x27\x1c",
    }
    paths = [site.write(str(number), data) for number, data in enumerate(cases.values())]
    lines = site.run("replay", *paths, status=1, preexec_fn=little_memory).err.splitlines()
    assert [line for line, cause in zip(lines, cases, strict=True) if cause not in line] == []


def endless(piece, before=b"", module=gzip):
    """About 4 GB of the piece."""
    return module.compress(before) + module.compress(piece * (4 * MB // len(piece))) * 1000


def packed_wrapper():
    blank = base64.encodebytes(bz2.compress(b"\n" * (8 * MB)) * 1500 + b"\n\n")
    return wrapped(blank).replace(b"=original\n", b"=original\nContent-Transfer-Encoding: base64\n")


def tar_of_links():
    (link := tarfile.TarInfo("link")).type, link.linkname = tarfile.LNKTYPE, "box"
    links = [link.tobuf() for link.name in map(str, range(5000))]
    return gzip.compress(tarred(b"\n" * MB)[:-1024] + b"".join(links) + bytes(1024))


ENVELOPE, TOO_MUCH = mbox([])[:-9], "far more than the mail in it"
EMPTINESS = {
    "wrapper": (packed_wrapper, "it is compressed"),
    "blank lines": (lambda: endless(b"\n"), TOO_MUCH),
    "spaces": (lambda: endless(b" ", module=bz2), TOO_MUCH),
    "headers": (lambda: endless(b"a: b\n"), TOO_MUCH),
    "body": (lambda: endless(b"\nFrom a\n", mbox(fields())), TOO_MUCH),
    "wrapper's body": (lambda: endless(b"\n", wrapped(b"")), TOO_MUCH),
    "envelopes": (lambda: endless(ENVELOPE + b"x\n\n"), "1,000 errors in a row"),
    "no senders": (lambda: endless(ENVELOPE + b"To: x\n\n"), "1,000 errors in a row"),
    "empty streams": (lambda: endless(gzip.compress(b"")), TOO_MUCH),
    "empty members": (lambda: endless(tar_header(0)), TOO_MUCH),
    "member of zeros": (lambda: endless(b"\0", tar_header(4000 * MB)), TOO_MUCH),
    "links": (tar_of_links, TOO_MUCH),
    "zip": (lambda: zipped(b"\n" * (50 * MB)), TOO_MUCH),
}


@pytest.mark.parametrize(("make", "cause"), EMPTINESS.values(), ids=EMPTINESS)
def test_packed_emptiness_is_refused_quickly(site, make, cause):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (600 * MB, 600 * MB))
        resource.setrlimit(resource.RLIMIT_CPU, (10, 10))

    paths = site.write("bad", make()), site.write("good", fields())
    done = site.run("learn", "--spam", *paths, status=1, preexec_fn=cap)
    assert cause in done.err and "good: " in done.out
