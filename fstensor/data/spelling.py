"""How numbers, dates and missing values are spelled in text."""

# Missing in any column. Case matters: Na is sodium.
MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "NaT"}
    | {"NULL", "null", "\\N", ".", "?"}
)

# Missing among numbers, in any case. Among words, "none" and "-" can be levels.
MISSING_NUMBER = frozenset(
    {word.lower() for word in MISSING}
    | {"-", "--", "---", "–", "—", "..", "...", "…", "*", "none", "nil", "missing", "(null)", "-nan"}
    | {"n.a", "n.d.", "n/d", "k.a.", "#nv", "#n/d", "#n/b"}
)

NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))"

# Meant as a number, though perhaps not one that can be read: 1,5 or $12 or 7% or 3-.
NUMBER_LIKE = rf"{NUMBER}|[-+−(]?[$€£¥]? ?[-−]?[.,]?[0-9][0-9.,' ]*[%$€£¥]?[-)]?"

_TIME = r"(?:[T ][0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?:Z|[-+][0-9]{2}:?[0-9]{2})?)?"
YEAR_FIRST_DATE = rf"[0-9]{{4}}[-/][0-9]{{1,2}}[-/][0-9]{{1,2}}{_TIME}"
ISO_DATE = rf"[0-9]{{4}}-[0-9]{{2}}(?:-[0-9]{{2}}{_TIME})?"
YEAR_LAST_DATE = rf"[0-9]{{1,2}}[-/.][0-9]{{1,2}}[-/.](?:[0-9]{{4}}|[0-9]{{2}}){_TIME}"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
WORDED_DATE = rf"(?:[0-9]{{1,2}}[- ]{_MONTH}|{_MONTH} [0-9]{{1,2}},?)[- ][0-9]{{2,4}}{_TIME}"
DATE_LIKE = f"{YEAR_FIRST_DATE}|{YEAR_LAST_DATE}|{WORDED_DATE}"
