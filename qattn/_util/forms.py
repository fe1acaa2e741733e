"""Telling the form of a binary file from its content. A form's name is written to fit into a message."""

from __future__ import annotations

import io
import zipfile

NPY, NPZ, XLSX = "a .npy array", "a .npz archive", "an Excel workbook"
SAFETENSORS, PYTORCH = "a safetensors file", "a PyTorch file, whose pickle could run code"
GZIP, BZIP2, XZ, ZIP = "a gzip archive", "a bzip2 archive", "an xz archive", "a zip archive"

_STARTS = {
    b"\x93NUMPY": NPY,
    b"\x1f\x8b": GZIP,
    **{b"BZh%d1AY&SY" % level: BZIP2 for level in range(1, 10)},
    b"\xfd7zXZ": XZ,
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"PAR1": "a Parquet file",
    b"ARROW1\0": "a Feather file",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5.0 MAT-file": "a MATLAB file",
    b"MATLAB 7.3 MAT-file": "a MATLAB file",
    b"SQLite format 3\0": "an SQLite database",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    # Before version 1.6, torch.save wrote a bare pickle that starts with this number.
    b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46": PYTORCH,
    **{bytes([0x80, protocol]): "a pickle, which could run code" for protocol in range(2, 6)},
}


def form_of(data: bytes) -> str | None:
    """What the bytes of a file are, or None for text and for what is not known."""
    # This comes first, since it starts with the length of its header, which can look like any mark.
    if data[4:10] == b'\0\0\0\0{"':
        return SAFETENSORS
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_form(data)
    if data.startswith(b"QISKIT") and data[6:7] < b" ":
        return "a QPY file of circuits"
    if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
        return "a tar archive"
    return next((form for start, form in _STARTS.items() if data.startswith(start)), None)


def _zip_form(data: bytes) -> str:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError):
        return ZIP
    if any(name.endswith("/data.pkl") for name in names):
        return PYTORCH
    if "xl/workbook.bin" in names:
        return "a binary .xlsb workbook"
    if any(name.startswith(("word/", "ppt/")) for name in names):
        return "a Word or PowerPoint document"
    if "[Content_Types].xml" in names:
        return XLSX
    if "content.xml" in names:
        return "an OpenDocument file"
    return NPZ if all(name.endswith(".npy") for name in names) else ZIP
