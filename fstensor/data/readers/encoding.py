"""Bytes to text, with a guess at the encoding where a file does not state it.

A code page is guessed only if the text makes sense in it and in no other.
"""

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterable

from fstensor.data.common.messages import warn
from fstensor.errors import InputError, listed

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = "cp1252"

_REMEDY = 'Name the right one, as in encoding="cp1250", or save the file as UTF-8.'

_LATIN = ("cp1252", "cp1250", "mac_roman")
# The commonest letters of each alphabet's main language. They make up some three quarters of a text.
_ALPHABETS = {
    "cp1251": "оеаинтсрвлкм",
    "koi8_r": "оеаинтсрвлкм",
    "cp1253": "αάοόιίεέτσςνηήρπκ",
    "cp1255": "יוהלמארבתשנם",
    "cp1256": "الينمورتبةعد",
}
# The bytes of the characters in everyday use, with the punctuation.
_EAST_ASIAN = {
    "gbk": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "cp949": rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6].",
    "euc_jp": rb"[\xa1\xa3-\xa5\xb0-\xcf][\xa1-\xfe]",
}
# The signs that can open a word, lie within it, close it, or stand for one.
_OPENING = "°µ€£‘“„«¿¡–±º"
_INNER = "’´–—·×°µ²\xad"
_CLOSING = "°²³¹€£’”“»®™ªº…–·"
_ONE_SIGN_WORDS = {*"°µ€£¥¢²³±§–—’‘“”„«»×÷½¼¾·•…‰®©™ºª´¿àèéåøöÀÈÉÅØÖÄÜ"}
# The accented letters of French, Iberian, Italian, Nordic, Finnic, Icelandic, Czech and Slovak, Polish,
# Hungarian, Romanian and Croatian words. No word mixes them.
_LANGUAGES = [
    "àâæçéèêëîïôœùûüÿ",
    "áàâãçéèêíïñóòôõúü",
    "àèéìíòóù",
    "åæøäöéü",
    "äöõüšžå",
    "áðéíóúýþæöø",
    "áäčďéěíĺľňóôŕřšťúůýž",
    "ąćęłńóśźż",
    "áéíóöőúüű",
    "ăâîşţ",
    "čćđšž",
]
_MOST_FIELDS = 500
_FIELD_BYTES = 400
_NEARLY_ALL = 0.9
_MOSTLY = 0.75


def decode(raw: bytes, encoding: str | None) -> str:
    """The file's text, with line feeds for line ends."""
    encoding = encoding or _unicode_encoding(raw)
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


def piece_decoder(pieces: Iterable[bytes], encoding: str | None) -> Callable[[bytes], str]:
    """A function that decodes the strings of a binary file. With no `encoding`, `pieces` are the evidence."""
    unusual = [piece for piece in set(pieces) if not piece.isascii()]
    if encoding is None:
        try:
            b" ".join(unusual).decode()
        except UnicodeError:
            encoding = guess_encoding(sorted(unusual))
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"There is no text encoding called {encoding!r}.") from error

    def decode_piece(piece: bytes) -> str:
        try:
            return piece.decode(encoding or "utf-8")
        except UnicodeError as error:
            raise InputError(
                f"The text {piece[:40]!r} is not in the encoding {encoding}. {_REMEDY}"
            ) from error

    return decode_piece


def tidy(text: str) -> str:
    """The text with composed accents, ordinary spaces and no invisible characters."""
    if text.isascii():
        return text
    text = re.sub("[\ufeff\u200b\u200e\u200f\u2060\u00ad]", "", text)
    return unicodedata.normalize("NFC", re.sub("[\u00a0\u2007\u2009\u202f\u3000]", " ", text))


def _unicode_encoding(raw: bytes) -> str | None:
    """The encoding that a byte order mark or the zero bytes of UTF-16 show, or None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, the zero halves of digits and separators give UTF-16 away.
    head = raw[:4096]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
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
    foreign_byte = re.compile("[\udc80-\udcff]")
    unusual = "".join(re.findall(r"[^\x00-\x7f]", text[: 2**22]))
    first = foreign_byte.search(text)
    if not first or 4 * len(foreign_byte.findall(unusual)) >= len(unusual):
        return None
    line = text.count("\n", 0, first.start()) + 1
    warn(f"The file is UTF-8 but for a few bytes, the first on line {line}. They were read as {_WESTERN}.")
    return foreign_byte.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode(_WESTERN, "replace"), text)


def _decode_code_page(raw: bytes) -> str:
    """The text in the encoding that is guessed from a mebibyte, from the first line that is not ASCII."""
    first = next(re.finditer(rb"[\x80-\xff]", raw)).start()
    start = raw.rfind(b"\n", 0, first) + 1
    sample = raw[start : raw.find(b"\n", first + 2**20) + 1 or None]
    return decode(raw, guess_encoding(re.split(rb'[,;\t\r\n"]', sample)))


def guess_encoding(fields: Iterable[bytes]) -> str:
    """The encoding of these pieces of text, which are not UTF-8. No file proves it, so it is reported."""
    unusual = dict.fromkeys(field[:_FIELD_BYTES] for field in fields if not field.isascii())
    sample = list(unusual)[:_MOST_FIELDS]
    decoded = {}
    for page in (*_LATIN, *_ALPHABETS, *_EAST_ASIAN):
        text = [_decode_field(field, page) for field in sample]
        if not any("\ufffd" in piece for piece in text):
            decoded[page] = text
    likely = _likely_pages(decoded)
    if len(likely) == 1:
        warn(
            f"The file is not UTF-8 and was read as {likely[0]}, giving "
            f"{decoded[likely[0]][0][:40]!r}. Wrong? {_REMEDY}"
        )
        return likely[0]
    shown = likely or [page for page in ("cp1252", "cp1251", "gbk", "cp932") if page in decoded]
    offers = listed(f"{decoded[page][0][:20]!r} in {page}" for page in shown)
    evidence = f": it has {offers}" if shown else ""
    raise InputError(f"Its encoding is not UTF-8, and cannot be told{evidence}. {_REMEDY}")


def _decode_field(field: bytes, page: str) -> str:
    text = field.decode(page, "replace")
    # Cutting a long field may have split its last character.
    return text.removesuffix("\ufffd") if len(field) == _FIELD_BYTES else text


def _likely_pages(decoded: dict[str, list[str]]) -> list[str]:
    """The code pages in which the text makes sense, given its fields as each page decodes them."""
    latin = {page: _latin_word_share(decoded[page]) for page in _LATIN if page in decoded}
    asian = [page for page in _EAST_ASIAN if page in decoded and _is_east_asian(decoded[page], page)]
    if max(latin.values(), default=0) >= (1 if asian else _MOSTLY):
        return [max(latin, key=latin.__getitem__)]
    shares = {page: _common_letter_share(decoded[page], page) for page in _ALPHABETS if page in decoded}
    best = max(shares.values(), default=0)
    return asian + [page for page, share in shares.items() if share >= max(0.5, best - 0.1)]


def _latin_word_share(fields: list[str]) -> float:
    """The share of the words with special characters that a language with Latin letters could have."""
    words = [word for field in fields for word in re.findall(r"[A-Za-z\x80-\x9f\xa1-\U0010ffff]+", field)]
    sensible = [_is_latin_word(word) for word in words if not word.isascii()]
    return sum(sensible) / len(sensible) if sensible else 1


def _is_latin_word(word: str) -> bool:
    if not re.search("[A-Za-z]", word):
        return word in _ONE_SIGN_WORDS
    letters = word.lstrip(_OPENING).rstrip(_CLOSING)
    classes = "".join(map(_character_class, letters))
    accents = {letter.lower() for letter, kind in zip(letters, classes, strict=True) if kind in "lU"}
    if not any(accents <= set(language) for language in _LANGUAGES):
        return False
    is_mostly_accents = len(re.findall("[lU]", classes)) > 3 * len(re.findall("[aA]", classes))
    # A sign that no word holds, an accented capital inside the word, or a lone accent after a sign.
    is_misspelled = re.search(r"\?|[al]U|[AU]U[al]|s[lU]$", classes)
    return not is_mostly_accents and not is_misspelled


def _character_class(character: str) -> str:
    """The class: a or A for a plain letter, l or U for an accented one, s for a sign in words, or else ?."""

    if character.isascii() or character == "ß":
        return "A" if character.isupper() else "a"
    if character in _INNER:
        return "s"
    if not character.isalpha() or character in "ƒˆˇﬁﬂ":
        return "?"
    return "U" if character.isupper() else "l"


def _common_letter_share(fields: list[str], page: str) -> float:
    """The share of the letters that are common in the page's alphabet, or 0 if they do not form words."""
    words = [word for field in fields for word in re.findall(r"[^\x00-\x7f«»№°–—\xa0]+", field)]
    letters = "".join(words)
    well_formed = sum(word.isalpha() and (word[1:] == word[1:].lower() or word.isupper()) for word in words)
    is_short_and_in_capitals = len(letters) < 30 and 2 * sum(map(str.isupper, letters)) > len(letters)
    if len(letters) < 3 or well_formed < _NEARLY_ALL * len(words) or is_short_and_in_capitals:
        return 0
    return sum(letter in _ALPHABETS[page] for letter in letters.lower()) / len(letters)


def _is_east_asian(fields: list[str], page: str) -> bool:
    """Whether nearly all the characters beyond ASCII are in everyday use in this code page."""
    characters = [character for field in fields for character in field if not character.isascii()]
    common = sum(bool(re.fullmatch(_EAST_ASIAN[page], each.encode(page), re.DOTALL)) for each in characters)
    # An accent in a Latin word can take the next letter with it, and look like one character.
    common -= sum(len(re.findall(r"[A-Za-z][a-z][^\x00-\x7f](?![^\x00-\x7f])", field)) for field in fields)
    return common >= _NEARLY_ALL * len(characters)
