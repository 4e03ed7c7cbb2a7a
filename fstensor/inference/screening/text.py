"""A screening in a few sentences."""

import re
from collections import Counter
from collections.abc import Iterator

import pandas as pd

from fstensor.answer.settings import SETTINGS
from fstensor.data.common.messages import plural
from fstensor.errors import listed
from fstensor.inference.screening.tables import Description


def sentences(description: Description, groups: pd.DataFrame) -> Iterator[str]:
    model = f", with {description.formula}" if description.formula else ""
    size = f"{counted(groups['n'].sum(), 'row')} in {counted(len(groups), 'group')}"
    yield f"Screened {size} by {listed(description.by)}{model}."
    skipped = groups[groups["skipped"].notna()]
    if len(skipped) < len(groups):
        yield _on_outliers(description, groups["outliers"].dropna())
        yield _on_chance(description, len(groups) - len(skipped))
    if words := Counter(word for findings in groups["findings"] for word in findings):
        shown = (f"{word} in {counted(count, 'group')}" for word, count in words.most_common())
        yield f"Findings: {listed(shown)}."
    if len(skipped):
        untested = f"which leaves {counted(skipped['n'].sum(), 'row')} untested"
        yield f"Skipped {counted(len(skipped), 'group')}, {untested}. {_commonest(skipped['skipped'])}"
    if len(warned := groups["warnings"].dropna()):
        yield f"There are warnings for {counted(len(warned), 'group')}. {_commonest(warned)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {plural(noun, count or 2)}"


def _on_outliers(description: Description, counts: pd.Series) -> str:
    where = {"both": "", "low": " below the prediction", "high": " above the prediction"}[description.side]
    if description.tolerance:
        where = f"{where or ' off the prediction'} by {description.tolerance:g} or more"
    if not counts.any():
        return f"No row is an outlier{where}."
    total = counts.sum()
    are = "is an outlier" if total == 1 else "are outliers"
    return f"{counted(total, 'row')} in {counted((counts > 0).sum(), 'group')} {are}{where}."


def _on_chance(description: Description, searched: int) -> str:
    """Each group is tested at the same level, which its two sides share."""
    expected = SETTINGS.level * searched / (1 if description.side == "both" else 2)
    about = "at most about" if description.tolerance else "about"
    if expected < 1:
        return f"If all the data were sound, the chance of a false alarm would be {about} {expected:.1%}."
    groups = f"{about} {expected:,.0f} of the {searched:,} groups searched"
    return f"If all the data were sound, {groups} would raise a false alarm."


def _commonest(messages: pd.Series) -> str:
    """One group's message, of the kind that most have. Those of a kind begin with the same words."""
    kinds = messages.map(lambda message: " ".join(re.findall("[A-Za-z]+", message)[:3]))
    place = int((kinds == kinds.mode().iloc[0]).to_numpy().argmax())
    return f"For {messages.index[place]}: {messages.iloc[place]}"
