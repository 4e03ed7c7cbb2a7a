"""Bytes to text."""

import codecs
import re
import unicodedata

from fstensor.data.cautions import warn
from fstensor.data.readers.code_pages import REMEDY, guess_encoding
from fstensor.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = "cp1252"


def decode(raw: bytes, encoding: str | None) -> str:
    """The file's text, with line feeds for line ends."""
    encoding = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"There is no text encoding called {encoding!r}.") from error
    except UnicodeError as error:
        if encoding:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"Line {line} is not in the encoding {encoding}. {REMEDY}") from error
        _refuse_binary(raw[:65_536].decode("latin-1"))
        text = _decode_mixed(raw) or _decode_code_page(raw)
    text = text.rstrip("\x1a\0")
    _refuse_binary(text[:65_536])
    return tidy(re.sub(r"\r+\n?" if "\r\r\n" in text else r"\r\n?", "\n", text))


def tidy(text: str) -> str:
    """The text with composed accents, ordinary spaces and no invisible characters."""
    if text.isascii():
        return text
    text = re.sub("[\ufeff\u200b\u200e\u200f\u2060\u00ad]", "", text)
    return unicodedata.normalize("NFC", re.sub("[\u00a0\u2007\u2009\u202f\u3000]", " ", text))


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, the zero halves of digits and separators give UTF-16 away.
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_binary(head: str) -> None:
    if control := re.search(r"[\x00-\x08]", head):
        line = head.count("\n", 0, control.start()) + 1
        raise InputError(
            f"Line {line} holds the control character {control[0]!r}, so it is damaged or not a CSV "
            "file or another kind of table that can be read. If it is sound text, "
            "give its encoding=."
        )


def _decode_mixed(raw: bytes) -> str | None:
    """UTF-8 into which a few Western characters were pasted, or None if it is not that."""
    text = raw.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    unusual = "".join(re.findall(r"[^\x00-\x7f]", text[: 2**22]))
    first = stray.search(text)
    if not first or 4 * len(stray.findall(unusual)) >= len(unusual):
        return None
    line = text.count("\n", 0, first.start()) + 1
    warn(f"The file is UTF-8 but for a few bytes, the first on line {line}. They were read as {_WESTERN}.")
    return stray.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode(_WESTERN, "replace"), text)


def _decode_code_page(raw: bytes) -> str:
    first = next(re.finditer(rb"[\x80-\xff]", raw)).start()
    start = raw.rfind(b"\n", 0, first) + 1
    sample = raw[start : raw.find(b"\n", first + 2**20) + 1 or None]
    return decode(raw, guess_encoding(re.split(rb'[,;\t\r\n"]', sample)))
