"""The format of a file, told from its first bytes."""

import re
from typing import IO

from fstensor.errors import InputError

# Each is strict enough that no text table matches, whatever its first column is called.
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
    "tar": rb".{257}ustar(?:\x0000|  \x00)",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1.{0,255}\x00",
    "feather": rb"ARROW1\x00\x00|FEA1.{0,255}\x00",
    "arrow stream": rb"\xff\xff\xff\xff..\x00\x00",
    "sav": rb"\$FL[23](?:@\(#\)|.{0,80}\x00)",
    "por": rb".{40}ASCII SPSS PORT FILE|.{200,480}SPSSPORT",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB(?:RARY|V8)",
    "r": rb"(?:RD[XB][23]\n)?[XB]\n(?:\x00{3}[\x02\x03]|[\x02\x03]\x00{3})",
    "r text": rb"(?:RDA[23]\r?\n)?A\r?\n(?:2\r?\n[0-9]{6}\r?\n13[0-9]{4}|3\r?\n[0-9]{6}\r?\n197888)\r?\n",
    "matlab": rb".{124}(?:\x00[\x01\x02]IM|[\x01\x02]\x00MI)",
    "matlab 4": rb"(?:[\x00-\x34]\x00{3}.{8}[\x00\x01]\x00{3}[\x02-\x40]\x00{3}"
    rb"|\x00\x00[\x03\x04].{9}\x00{3}[\x00\x01]\x00{3}[\x02-\x40])[A-Za-z]\w*\x00",
}
_REFUSED = {
    rb"\x89HDF|CDF[\x01\x02]": "It is a netCDF file. Open a saved search with open_archive (fstensor show).",
    rb"\x00{12}\xc2\xea\x81\x63": "It is a catalog of SAS formats. Name the .sas7bdat file beside it.",
    rb"\*\*COMPRESSED\*\* \*\*COMP": "It was written by SAS's PROC CPORT. Write it with the XPORT engine.",
    rb"\x1c\x00{7}ENCRYPTED": "It is an SPSS file with a password. Save it without one.",
    rb"7z\xbc\xaf|Rar!\x1a": "It is a 7z or RAR archive. Unpack it first.",
    rb"\x80[\x02-\x05]": "It is a Python pickle, and reading one runs code. Save the table as Parquet.",
}


def format_of(stream: IO[bytes]) -> str:
    head = stream.read(512)
    stream.seek(0)
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return name
    for signature, message in _REFUSED.items():
        if re.match(signature, head):
            raise InputError(message)
    return "text"
