"""A stored kernel is served only for the same code and values, and a bad cache costs only a compilation."""

import importlib.util
import os
import pickle
import subprocess
import sys

import numba
import numpy as np
import pytest

import fstensor as fs
from fstensor._jit import numba_internals


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def load(monkeypatch, tmp_path):
    """Import a module afresh from this text, as a new process would, and from another path each time."""

    def module_of(name, text):
        file = tmp_path / f"{name}{len(list(tmp_path.iterdir()))}.py"
        file.write_text("import fstensor as fs, numba, numpy as np\n" + text)
        spec = importlib.util.spec_from_file_location(name, file)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, name, module)
        spec.loader.exec_module(module)
        return module

    return module_of


@pytest.mark.parametrize(
    ("helper", "body"),
    [
        ("@fs.kernel\ndef it(): return {}", "it()"),
        ("@fs.kernel\ndef it(): return {}", "helper.it()"),
        ("@fs.kernel\ndef deep(): return {}\n@fs.kernel\ndef it(): return deep()", "it()"),
        ("@numba.njit\ndef it(): return {}", "it()"),
        ("@numba.extending.register_jitable\ndef it(): return {}", "it()"),
        ("@numba.vectorize\ndef it(x): return {} * x", "it(1.0)"),
        ("@fs.kernel\ndef it(x={}): return x", "it()"),
        ("def make(x): return fs.kernel(lambda: x)\nit = make({})", "it()"),
        ("it = {}", "it"),
        ("it = {}", "helper.it"),
        ("it = {}", "(lambda: it)()"),
        ("it = (1, {})", "it[1]"),
        ("it = np.zeros(2000)\nit[1000] = {}", "it[1000]"),
    ],
)
def test_a_change_to_anything_that_it_reads_is_seen(load, helper, body):
    for value in (2.0, 3.0):
        load("helper", helper.format(value))
        user = load("user", f"import helper\nfrom helper import it\n@fs.kernel\ndef f(): return {body}")
        assert user.f() == value


def test_the_names_of_keywords_count(load):
    text = "@fs.kernel\ndef less(a, b): return a - b\n@fs.kernel\ndef f(): return less({}=1, {}=3)"
    assert [load("user", text.format(*names)).f() for names in ("ab", "ba")] == [-2, 2]


def test_the_order_of_an_argument_s_fields_counts(load):
    text = "import collections\nPair = collections.namedtuple('Pair', '{}')\n@fs.kernel\ndef f(p): return p.a"
    for fields in ("a b", "b a"):
        user = load("user", text.format(fields))
        assert user.f(user.Pair(a=1.0, b=2.0)) == 1.0


def test_a_global_that_changes_within_a_process_is_not_stored_under_its_old_value(load):
    text = "CUT = 1.0\n@fs.kernel\ndef f(x): return CUT + x"
    user = load("user", text)
    assert user.f(0) == 1
    user.CUT = 5.0
    assert user.f(0.0) == 5
    assert load("user", text).f(0.0) == 1


def test_a_kernel_that_comes_as_an_argument_is_not_mistaken_for_another():
    apply = fs.kernel(lambda function: function())
    assert [apply(fs.kernel(function)) for function in (lambda: 1, lambda: 2)] == [1, 2]


def test_the_same_code_is_loaded_whatever_its_path_lines_and_comments(load):
    """This also fails if Numba's cache or compilations change their private shape."""
    text = """if True:
    import collections, enum
    Pair, Side = collections.namedtuple("Pair", "a b"), enum.Enum("Side", "LEFT")
    f = fs.kernel(lambda x: Pair(x, Side.LEFT.value * np.pi).b)"""
    first = load("user", text)
    assert first.f(1.0) == np.pi and first.f.stats.cache_misses
    second = load("user", "\n# A comment.\nOTHER = 1\n" + text)
    assert second.f(1.0) == np.pi and second.f.stats.cache_hits and not second.f.stats.cache_misses


@pytest.mark.parametrize("option", ["_nrt", "no_cpython_wrapper", "no_cfunc_wrapper", "forceinline"])
def test_numba_has_the_options_that_save_time(option):
    assert numba_internals.has_option(option)


def test_without_those_options_a_kernel_still_runs(monkeypatch):
    monkeypatch.setattr(numba_internals, "has_option", lambda name: False)
    assert fs.kernel(allocates=False)(lambda x: x + 1)(1) == 2


@pytest.mark.parametrize(
    "damage",
    [lambda old: b"", lambda old: old[:500], lambda old: old[:900] + bytes([old[900] ^ 1]) + old[901:]],
)
def test_a_damaged_file_is_replaced(load, cache, damage):
    text = "@fs.kernel\ndef f(x): return x + 1"
    load("user", text).f(1)
    (file,) = cache.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    for hits in (0, 1):
        f = load("user", text).f
        assert f(1) == 2 and len(f.stats.cache_hits) == hits


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_named_and_plain_numba_can_call_a_kernel(cache):
    cache.write_text("a file, not a folder")
    script = "import fstensor as fs, numba; f = fs.kernel(lambda x: x + 1); print(numba.njit(lambda: f(1))())"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=os.environ)
    assert done.stdout == "2\n" and "NUMBA_CACHE_DIR" in done.stderr


def test_a_kernel_has_the_attributes_of_numba_s_and_travels_by_value():
    @fs.kernel
    def factorial(n):
        """Its docstring."""
        return 1 if n < 2 else n * factorial(n - 1)

    assert factorial(5) == factorial.py_func(5) == 120
    assert factorial.signatures == [(numba.int64,)] and factorial.__doc__ == "Its docstring."
    sent = pickle.dumps(factorial)
    assert pickle.loads(sent)(4) == 24 and pickle.loads(sent) is pickle.loads(sent)
