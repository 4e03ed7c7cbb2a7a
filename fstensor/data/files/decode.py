"""Bytes to text."""

import codecs
import re
import unicodedata

from fstensor.data.cautions import warn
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
_LATIN = [_WESTERN, "cp1250", "mac_roman"]
_ALPHABETS = ["cp1251", "cp1253", "cp1255", "cp1256"]
_EAST_ASIAN = ["gb18030", "cp932", "cp949", "cp950"]
_REMEDY = 'Name the right one, as in encoding="cp1250" (--encoding cp1250), or save the file as UTF-8.'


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
            raise InputError(f"Line {line} is not in the encoding {encoding}. {_REMEDY}") from error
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
            f"Line {line} holds the control character {control[0]!r}, so it is damaged or not a CSV, TSV, "
            "whitespace, Excel or Parquet table. If it is sound text, give its encoding= (--encoding)."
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
    """No file says which code page it is in, so the guess is always reported."""
    for encoding in _likely_code_pages(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            continue
        first = re.search(r"[^\x00-\x7f]", text)
        if first:
            nearby = text[max(first.start() - 20, 0) : first.start() + 20]
            word = next(word for word in re.split(r'[,;\t\r\n"]', nearby) if not word.isascii())
            warn(f"The file is not UTF-8 and was read as {encoding}, giving {word!r}. Wrong? {_REMEDY}")
        return text
    raise InputError(f"Its encoding is not UTF-8 or a known code page. {_REMEDY}")


def _likely_code_pages(raw: bytes) -> list[str]:
    fields = dict.fromkeys(re.split(rb'[,;\t\r\n"]', raw[: 2**20]))
    sample = b" ".join([field for field in fields if not field.isascii()][:500])
    # Statistics mislead on a few scattered accents, which are most often Western.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{4,}|(?:[\x81-\x9f][\x40-\xfc]){2,}", sample)))
    unusual = re.findall(rb"[\x80-\xff]", sample)
    if 2 * in_runs <= len(unusual):
        return _LATIN

    from charset_normalizer import from_bytes

    # The small letters of these alphabets fill the top of their code pages.
    is_alphabetic = 2 * sum(byte >= b"\xe0" for byte in unusual) > len(unusual)
    pages = _ALPHABETS if is_alphabetic else _EAST_ASIAN + _ALPHABETS
    # Within the noise of a short sample, the more widely used page wins.
    faults = {match.encoding: match.chaos for match in from_bytes(sample, cp_isolation=pages)}
    return (
        sorted(pages, key=lambda page: faults.get(page, 1) > min(faults.values(), default=1) + 0.02) + _LATIN
    )
