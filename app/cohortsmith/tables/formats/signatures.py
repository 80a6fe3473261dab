"""Tells what a file is by its content."""

import re
from typing import IO

from cohortsmith.tables.formats.compressed import zip_members
from cohortsmith.tables.formats.encoding import opening_text
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.options import Compression, Format, unreadable, unsupported

_KNOWN: dict[bytes, Format | Compression] = {
    rb"\x1f\x8b": "gzip",
    rb"PK(\x03\x04|\x05\x06)": "zip",
    rb"\xd0\xcf\x11\xe0": "xls",
    # A text file's first column may be named PAR1 or ARROW1.
    rb"PAR1[\x00-\x08\x0b\x0c\x0e-\x1f]": "parquet",
    rb"ARROW1\x00|\xff\xff\xff\xff": "arrow",
    rb"HEADER RECORD\*{7}LIB": "xpt",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "dta",
    rb"\$FL[23]@": "sav",
}
_AS_TABLE = "Save the data as CSV, xlsx or Parquet, and upload that."
_UNPACK = "Unpack it, and upload the data file, gzipped if you like."
_OTHERS = {
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file", "Export it with the XPORT engine instead."),
    rb"\x00{12}\xc2\xea\x81\x63": ("a SAS catalog", "Upload the sas7bdat file."),
    rb"(?s).{40}ASCII SPSS PORT FILE": ("an SPSS portable file", "Save it as a sav file."),
    rb"RD[XAB][23]\n|X\n\x00\x00\x00": ("R data", _AS_TABLE),
    rb"FEA1[\x00-\x08]": ("in the first Feather format", _AS_TABLE),
    rb"SQLite format 3\x00|\x00\x01\x00\x00Standard ": ("a database", _AS_TABLE),
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": ("an archive", _UNPACK),
    rb"(?s).{257}ustar(\x00|  \x00)": ("a tar archive", _UNPACK),
    rb"%PDF": ("a PDF", _AS_TABLE),
    rb"\x89PNG|\xff\xd8\xff": ("an image", _AS_TABLE),
}
# Space, and the comments and Markdown fences that JSON picks up when it is passed around.
BETWEEN_VALUES = re.compile(r"(?:[ \t\r\n\ufeff]+|(?:```|//|#)[^\r\n]*)*+")
_JSON = re.compile(BETWEEN_VALUES.pattern + r'(\{\s*["}]|\[\s*([{\[]|\]\s*$))')
_MARKUP = re.compile(r"<(!doctype|html|table|\?xml)\b", re.IGNORECASE)


def identify(file: IO[bytes], limits: Limits) -> Format | Compression:
    """What is nothing else is delimited text. NDJSON is told from JSON by reading it."""
    file.seek(0)
    if not (start := file.read(4096)):
        raise unreadable(
            "The file is empty. Send it as the body, or as the multipart field `file`."
        )
    for signature, kind in _KNOWN.items():
        if re.match(signature, start):
            return _zip_kind(file, limits) if kind == "zip" else kind
    for signature, (other, cure) in _OTHERS.items():
        if re.match(signature, start):
            raise unsupported(other, cure)
    text = opening_text(start)
    if _MARKUP.match(text):
        raise unsupported("a web page or XML, whatever its name says", _AS_TABLE)
    return "json" if _JSON.match(text) else "csv"


def _zip_kind(file: IO[bytes], limits: Limits) -> Format | Compression:
    names = {member.filename for member in zip_members(file, limits)}
    if "xl/workbook.xml" in names:
        return "xlsx"
    if names & {"[Content_Types].xml", "mimetype"}:
        raise unsupported("an office document, but not an xlsx or xls workbook", _AS_TABLE)
    return "zip"
