import os

import pytest

# Tests repeat small work until it would be compiled anyway. test_interpreting.py covers the interpreter.
os.environ.setdefault("FSTENSOR_COMPILE", "always")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as slow all the cases of a `partly_slow` test but `quick` of them, which are evenly spread."""
    cases_of = {}
    for item in items:
        if item.get_closest_marker("partly_slow"):
            cases_of.setdefault(item.function, []).append(item)
    for cases in cases_of.values():
        quick = cases[0].get_closest_marker("partly_slow").kwargs["quick"]
        kept = {number * len(cases) // quick for number in range(quick)}
        for position, case in enumerate(cases):
            if position not in kept:
                case.add_marker(pytest.mark.slow)
