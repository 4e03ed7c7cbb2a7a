"""Every piece of advice on the labelled tables is followed: does it run, and is its finding then gone?

`python -m tests.simulations.advice` lists the cases in which it is not.
"""

import itertools
import warnings

import pandas as pd

import fstensor as fs
from tests.answer import tables

MOST_ROWS = 1200


def kind_of(advice):
    """The finding that the advice is for; "power" and "family" have no word among the findings."""
    arguments = advice.arguments
    by_model = {
        "binomial": "binary",
        "poisson": "counts",
        "heteroskedastic": "unequal variance",
        "censored": "pile-up",
    }
    if "covariance" in arguments:
        return "unequal covariance"
    if arguments.get("model") in by_model:
        return by_model[arguments["model"]]
    if set(arguments) == {"dispersion"}:
        return "overdispersion"
    if "formula" in arguments:
        return "curvature"
    if arguments.get("family") == "yeo-johnson":
        return "family"
    if arguments.get("family") == "extended-yeo-johnson":
        return "unequal sides"
    if set(arguments) == {"lam"}:
        return "power"
    raise ValueError(f"{advice} is of no known kind.")


def is_gone(kind, answer):
    """Whether the answer has neither that finding, nor more advice of that kind."""
    word = "unequal variance" if kind == "unequal covariance" else kind
    return word not in answer.findings and kind not in map(kind_of, answer.advice)


def follow(case):
    """A record for each piece of advice on this table."""
    data = tables.table(case["package"], case["name"])
    original = {"formula": case["formula"], **case["options"]}
    label = {"table": f"{case['package']}/{case['name']}", "call": original}
    try:
        first = fs.search(data, **original).fs.recommend()
    except Exception as error:
        return [label | {"kind": "no answer", "runs": False, "gone": False, "then": repr(error)}]
    records = []
    for advice in first.advice:
        kind = kind_of(advice)
        record = label | {"kind": kind, "arguments": advice.arguments}
        try:
            answer = fs.search(data, **(original | advice.arguments)).fs.recommend()
        except Exception as error:
            records.append(record | {"runs": False, "gone": False, "then": repr(error)})
        else:
            records.append(record | {"runs": True, "gone": is_gone(kind, answer), "then": str(answer)})
    return records


def followed(mapping=map):
    cases = [case for case in tables.CASES if len(tables.table(case["package"], case["name"])) <= MOST_ROWS]
    return pd.DataFrame(itertools.chain.from_iterable(mapping(follow, cases)))


def rows(records):
    yield ["Kind", "Given", "Runs", "Finding gone"]
    for kind, part in [*records.groupby("kind"), ("all", records)]:
        yield [kind, str(len(part)), str(part.runs.sum()), str(part.gone.sum())]


def table(pool):
    yield from rows(followed(pool.map))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    everything = followed()
    for failure in everything[~everything.gone].itertuples():
        print(f"{failure.table}, {failure.kind}: {failure.call}\n{failure.arguments}\n{failure.then}\n")
    for cells in rows(everything):
        print(" | ".join(cells))
