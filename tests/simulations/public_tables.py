"""The answers on public tables: whether they are as expected, and whether seeds or row order move them."""

from tests.answer.tables import CASES, faults, search, shared_cases


def examine(case, seeds=10):
    """The faults of the answer, and whether it is stable. Every other seed also shuffles the rows."""
    answers = [search(case, seed, shuffle=seed % 2).fs.recommend() for seed in range(seeds)]
    sets = [set(answer.outliers) for answer in answers]
    close = all(len(one ^ other) <= max(2, 0.05 * len(one)) for one in sets for other in sets)
    return faults(case, answers[0]), close and len({answer.power for answer in answers}) == 1


def table(pool):
    yield ["Batch", "Tables", "As expected", "Not as expected", "Unstable"]
    cases = shared_cases() + CASES
    for batch in sorted({case["batch"] for case in cases}):
        chosen = [case for case in cases if case["batch"] == batch]
        found = list(zip(chosen, pool.map(examine, chosen), strict=True))
        wrong = [f"{case['name']} ({', '.join(kinds)})" for case, (kinds, _) in found if kinds]
        unstable = [case["name"] for case, (_, stable) in found if not stable]
        yield [
            str(batch),
            str(len(found)),
            str(len(found) - len(wrong)),
            ", ".join(wrong),
            ", ".join(unstable),
        ]
