"""The encoding of text that does not state it. One is taken only if the text makes sense in it alone."""

import re
from collections.abc import Iterable

from fstensor.data.cautions import warn
from fstensor.errors import InputError, listed

REMEDY = 'Name the right one, as in encoding="cp1250", or save the file as UTF-8.'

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
_WORDS = {*"°µ€£¥¢²³±§–—’‘“”„«»×÷½¼¾·•…‰®©™ºª´¿àèéåøöÀÈÉÅØÖÄÜ"}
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
_SENSIBLE = 0.9
_MOSTLY = 0.75


def guess_encoding(fields: Iterable[bytes]) -> str:
    """The encoding of these pieces of text, which are not UTF-8. No file proves it, so it is reported."""
    sample = list(dict.fromkeys(field[:400] for field in fields if not field.isascii()))[:_MOST_FIELDS]
    readings = {}
    for page in (*_LATIN, *_ALPHABETS, *_EAST_ASIAN):
        text = [
            field.decode(page, "replace").removesuffix("\ufffd" * (len(field) == 400)) for field in sample
        ]
        if not any("\ufffd" in piece for piece in text):
            readings[page] = text
    latin = {page: _latin_sense(readings[page]) for page in _LATIN if page in readings}
    asian = [page for page in _EAST_ASIAN if page in readings and _is_everyday(readings[page], page)]
    if max(latin.values(), default=0) >= (1 if asian else _MOSTLY):
        likely = [max(latin, key=latin.__getitem__)]
    else:
        shares = {page: _common_share(readings[page], page) for page in _ALPHABETS if page in readings}
        best = max(shares.values(), default=0)
        likely = asian + [page for page, share in shares.items() if share >= max(0.5, best - 0.1)]
    if len(likely) == 1:
        warn(
            f"The file is not UTF-8 and was read as {likely[0]}, giving "
            f"{readings[likely[0]][0][:40]!r}. Wrong? {REMEDY}"
        )
        return likely[0]
    shown = likely or [page for page in ("cp1252", "cp1251", "gbk", "cp932") if page in readings]
    offers = listed(f"{readings[page][0][:20]!r} in {page}" for page in shown)
    raise InputError(
        f"Its encoding is not UTF-8, and cannot be told{f': it has {offers}' if shown else ''}. {REMEDY}"
    )


def _latin_sense(fields: list[str]) -> float:
    """The share of the words with special characters that a language with Latin letters could have."""
    words = [word for field in fields for word in re.findall(r"[A-Za-z\x80-\x9f\xa1-\U0010ffff]+", field)]
    sensible = [_is_latin(word) for word in words if not word.isascii()]
    return sum(sensible) / len(sensible) if sensible else 1


def _is_latin(word: str) -> bool:
    if not re.search("[A-Za-z]", word):
        return word in _WORDS
    letters = word.lstrip(_OPENING).rstrip(_CLOSING)
    shape = "".join(map(_shape, letters))
    accents = {letter.lower() for letter, kind in zip(letters, shape, strict=True) if kind in "lU"}
    if not any(accents <= set(language) for language in _LANGUAGES):
        return False
    accented = len(re.findall("[lU]", shape))
    # Not all accents, no stray sign, and no capital inside the word.
    return accented <= 3 * len(re.findall("[aA]", shape)) and not re.search(
        r"\?|[al]U|[AU]U[al]|s[lU]$", shape
    )


def _shape(character: str) -> str:
    """a and A for plain letters, l and U for accented ones, s for a sign that words can hold."""
    if character.isascii() or character == "ß":
        return "A" if character.isupper() else "a"
    if character in _INNER:
        return "s"
    if not character.isalpha() or character in "ƒˆˇﬁﬂ":
        return "?"
    return "U" if character.isupper() else "l"


def _common_share(fields: list[str], page: str) -> float:
    """The share of common letters, or 0 if the words are not spelled as an alphabet's are."""
    words = [word for field in fields for word in re.findall(r"[^\x00-\x7f«»№°–—\xa0]+", field)]
    letters = "".join(words)
    spelled = sum(word.isalpha() and (word[1:] == word[1:].lower() or word.isupper()) for word in words)
    if (
        not words
        or spelled < _SENSIBLE * len(words)
        or (len(letters) < 30 and 2 * sum(map(str.isupper, letters)) > len(letters))
    ):
        return 0
    if len(letters) < 3:
        return 0
    return sum(letter in _ALPHABETS[page] for letter in letters.lower()) / len(letters)


def _is_everyday(fields: list[str], page: str) -> bool:
    characters = [character for field in fields for character in field if not character.isascii()]
    common = sum(bool(re.fullmatch(_EAST_ASIAN[page], each.encode(page), re.DOTALL)) for each in characters)
    # An accent in a Latin word can take the next letter with it, and look like one character.
    common -= sum(len(re.findall(r"[A-Za-z][a-z][^\x00-\x7f](?![^\x00-\x7f])", field)) for field in fields)
    return common >= _SENSIBLE * len(characters)
