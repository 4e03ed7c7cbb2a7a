"""The generalised linear searches and their monitors."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import fstensor as fs
from fstensor_models.glm import recent
from fstensor_models.glm.kernels import elementary
from tests.datasets import last_to_join, shared
from tests.forward.test_interpreting import both_ways
from tests.reference import glm as reference

N = 60
MONITORS = ("fit", "deviance", "link_test", "leverage", "residual", "mdr", "cook", "unconverged")
CASES = [
    *(("poisson", lam) for lam in (0, 0.5, 1, -1)),
    *(("binomial", lam) for lam in ("logit", "probit", "cloglog", "loglog")),
    *(("gamma", lam) for lam in (0, -1, 1)),
    *(("inverse-gaussian", lam) for lam in (0, -2)),
]


def table(model, lam, seed=0):
    """With five terms, weights and an offset."""
    rng, link = np.random.default_rng(seed), reference.family(model, lam).link
    frame = pd.DataFrame(rng.uniform(size=(N, 5)), columns=[*"abcd", "z"]).assign(w=rng.integers(8, 20, N))
    low, high = link(np.array([0.3, 0.7] if model == "binomial" else [2.0, 5.0]))
    frame["z"] *= 0.1 * (high - low)
    mean = link.inverse(low + (high - low) * (0.5 * frame.a + 0.3 * frame.b) + frame.z)
    draws = {
        "poisson": lambda: rng.poisson(mean * frame.w) / frame.w,
        "binomial": lambda: rng.binomial(frame.w, mean) / frame.w,
        "gamma": lambda: rng.gamma(4 * frame.w, mean / (4 * frame.w)),
        "inverse-gaussian": lambda: rng.wald(mean, 20 * frame.w),
    }
    return frame.assign(y=draws[model]())


def search(frame, model, lam, **options):
    return fs.search(frame, "y ~ a + b + c + d", model=model, lam=lam, weights="w", offset="z", **options)


def observed(ds, *monitors):
    return ds.fs.monitor(*monitors).isel(lam=0, replicate=0).compute()


def binary(n=50, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    return frame.assign(y=rng.binomial(1, special.expit(1.5 * frame.a - frame.b - 0.7)))


BLISS = "bliss", "y ~ log(Dose)", {"model": "binomial", "weights": "Total"}
DERAILME = "derailme", "y ~ Year + C(Type) + offset(log(TrainKm))", {"model": "poisson"}
CELLULAR = "cellular", "y ~ C(TNF) + C(IFN)", {"model": "poisson"}
CARINSUK = "carinsuk", "AvCost ~ OwnerAge + Model + CarAge", {"model": "gamma", "weights": "NClaims"}


@pytest.mark.parametrize(
    ("name", "formula", "options", "lam", "deviance", "link_test", "last"),
    [
        (*BLISS, "logit", 11.175261, 2.748565, [1, 2]),
        (*BLISS, "probit", 10.048075, 2.520813, [3, 4]),
        (*BLISS, "cloglog", 3.434961, 0.177347, [2, 5]),
        (*DERAILME, None, 325.20307, 4.82699, [1, 23, 13, 63]),
        (*CELLULAR, None, 23.028627, -3.26176, [7, 16]),
        (*CARINSUK, -1, 124.72485, 0.3747, [96, 73, 62, 18]),
    ],
)
def test_the_values_of_r_s_forward_package(name, formula, options, lam, deviance, link_test, last):
    ds = fs.search(shared(name), formula, lam=lam, **options)
    end = observed(ds, "deviance", "link_test").isel(m=-1)
    assert end.deviance.item() == pytest.approx(deviance, rel=1e-7, abs=1e-6)
    assert end.link_test.item() == pytest.approx(link_test, abs=1e-3)
    assert last_to_join(ds, len(last)) == last


@pytest.mark.parametrize("seed", range(4))
def test_the_end_of_the_vaso_search(seed):
    ds = fs.search(shared("vaso"), "y ~ log(volume) + log(rate)", model="binomial", seed=seed)
    assert set(last_to_join(ds, 3)) == {4, 18, 24}


@pytest.mark.partly_slow(quick=6)
@pytest.mark.parametrize(
    ("model", "lam", "dispersion"),
    [*((*case, None) for case in CASES), ("poisson", 0, "pearson"), ("gamma", 0, 0.3)],
)
def test_statsmodels_on_the_subset(model, lam, dispersion):
    frame = table(model, lam)
    ds = observed(search(frame, model, lam, dispersion=dispersion), *MONITORS)
    data = reference.family(model, lam), frame.y.values, ds.X.values, frame.w.values, frame.z.values
    scale = "X2" if dispersion == "pearson" else dispersion
    at = {m: reference.statistics(*data, ds.in_subset.sel(m=m).values, scale) for m in (24, 25, N - 1, N)}
    for m, wanted in at.items():
        residual, information = wanted.pop("unscaled_residual"), wanted.pop("information")
        wanted["residual"] = residual / np.sqrt(at[N]["s2"])
        if m - 1 in at:
            change = wanted["coef"] - at[m - 1]["coef"]
            wanted["cook"] = change @ information @ change / (5 * wanted["s2"])
        for name, values in wanted.items():
            np.testing.assert_allclose(ds[name].sel(m=m), values, 1e-6, 1e-6, err_msg=f"{name} at {m}")
        if m < N:
            assert set(np.flatnonzero(ds.in_subset.sel(m=m + 1))) == set(np.argsort(residual**2)[: m + 1])
    assert not ds.unconverged.any()


@pytest.mark.parametrize("start", ["lms", "lts"])
def test_the_start_is_the_best_exact_fit(start):
    rng = np.random.default_rng(3)
    x = rng.normal(size=15)
    y, law = rng.gamma(5, np.exp(x)), reference.family("gamma", 0)

    def criterion(pair):
        line = np.polyfit(x[pair], np.log(y[pair]), 1)
        squares = np.sort(law.resid_dev(y, np.exp(np.polyval(line, x))) ** 2)[:9]
        return squares[-1] if start == "lms" else squares.sum()

    best = min(([i, j] for j in range(15) for i in range(j)), key=criterion)
    assert list(fs.search(y=y, X=x, model="gamma", start=start).fs.subset(2)) == best


@pytest.mark.parametrize("options", [{}, {"step": 4}, {"start": "random"}, {"start_size": 9}])
def test_a_binary_search_is_balanced(options):
    frame = binary()
    ds = fs.search(frame, "y ~ a + b", model="binomial", **options).isel(lam=0, replicate=0)
    ones = (ds.in_subset.values * frame.y.values).sum(axis=1)
    np.testing.assert_array_equal(ones, np.maximum(np.floor(frame.y.mean() * ds.m + 0.5 + 1e-9), 1))


def test_a_given_binary_start_comes_into_balance():
    frame = binary()
    ds = fs.search(frame, "y ~ a + b", model="binomial", start=list(frame.index[frame.y == 1][:6]))
    assert frame.y[ds.fs.subset(40)].sum() == round(40 * frame.y.mean())


def test_separated_steps_are_counted_and_ordered_by_firth_s_fit():
    frame = binary()
    ds = observed(fs.search(frame, "y ~ a + b", model="binomial"), *MONITORS)
    X, y, subsets = ds.X.values, frame.y.values, ds.in_subset.values
    separated = np.array([reference.is_separated(y[member], X[member]) for member in subsets])
    assert 20 < separated.sum() < len(separated) - 5
    np.testing.assert_array_equal(ds.unconverged, separated)
    for name in "coef", "t_stat", "deviance", "link_test":
        assert np.isnan(ds[name].values[separated]).all() and np.isfinite(ds[name].values[~separated]).all()
    for step in 10, 20:
        eta = X @ reference.firth_logistic(y[subsets[step]], X[subsets[step]])
        wanted = reference.family("binomial", "logit").resid_dev(y, special.expit(eta))
        np.testing.assert_allclose(ds.residual[step], wanted, atol=1e-3)
        for outcome in (y == 0, y == 1):
            chosen = subsets[step + 1] & outcome
            assert np.abs(wanted[chosen]).max() < np.abs(wanted[outcome & ~chosen]).min()


@pytest.mark.partly_slow(quick=4)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("model", "lam"), [("poisson", 0), ("binomial", "logit"), ("binomial", "cloglog")])
def test_a_level_of_zeros_is_separation_too(model, lam, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"g": list("pqrs") * 10, "x": rng.normal(size=40), "y": rng.poisson(0.6, 40)})
    frame["y"] = frame.y.clip(upper=1 if model == "binomial" else None)
    ds = observed(fs.search(frame, "y ~ g + x", model=model, lam=lam), "unconverged")
    top = 1 if model == "binomial" else np.inf
    wanted = [
        reference.is_separated(frame.y.values[rows], ds.X.values[rows], top) for rows in ds.in_subset.values
    ]
    assert any(wanted)
    np.testing.assert_array_equal(ds.unconverged, wanted)


def test_a_maximum_on_the_edge_of_the_link_s_range_is_no_estimate():
    x = np.arange(20.0)
    ds = observed(fs.search(y=np.maximum(x - 8, 0) ** 2, X=x, model="poisson", lam=1), "fit", "unconverged")
    assert ds.unconverged[-1] and np.isnan(ds.coef[-1]).all()


def test_what_a_subset_leaves_open_is_nan():
    frame = pd.DataFrame({"g": list("pq") * 10, "x": np.arange(20.0), "y": np.arange(20) % 7 + 3})
    ds = observed(fs.search(frame, "y ~ g + x", model="poisson", start=[0, 2, 4, 6]), "fit", "leverage")
    np.testing.assert_array_equal(np.isnan(ds.coef[0]), [False, True, False])
    np.testing.assert_array_equal(np.isnan(ds.leverage[0]), frame.g == "q")
    assert np.isfinite(ds.coef[-1]).all()


@pytest.mark.parametrize(("model", "value"), [("poisson", 1e9), ("gamma", 1e12), ("gamma", 1e-12)])
def test_an_enormous_unit_spoils_no_earlier_step(model, value):
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    y = rng.poisson(20 * np.exp(x / 2)).astype(float)
    y[7] = value
    ds = fs.search(y=y, X=1e6 + x, model=model)
    rest = np.arange(40) != 7
    X = np.column_stack([np.ones(39), x[rest]])
    wanted = reference.fit(reference.family(model, 0), y[rest], X, None, None)
    assert observed(ds, "fit").coef.values[-2, 1] == pytest.approx(wanted.params[1], rel=1e-6)
    assert ds.fs.recommend().outliers == [7]


@pytest.mark.parametrize(("model", "lam"), [("gamma", -1), ("inverse-gaussian", 0), ("inverse-gaussian", -2)])
@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_the_unit_of_a_positive_response_does_not_matter(model, lam, unit):
    frame = table(model, lam).assign(z=0.0)
    plain, scaled = (search(one, model, lam) for one in (frame, frame.assign(y=frame.y * unit)))
    np.testing.assert_array_equal(scaled.events, plain.events)
    np.testing.assert_allclose(*(observed(ds, "link_test").link_test[2:] for ds in (scaled, plain)), 1e-5)


def test_a_link_test_that_adds_nothing_is_nan():
    frame = pd.DataFrame({"g": list("pqr") * 8, "y": np.arange(24) % 5 + 2})
    assert np.isnan(observed(fs.search(frame, "y ~ g", model="poisson"), "link_test").link_test).all()


def test_two_ways_to_write_an_offset_and_three_to_write_successes():
    frame = table("binomial", "logit").eval("good = y * w").round({"good": 0})
    wanted = search(frame, "binomial", None)
    for formula, options in [
        ("y ~ a + b + c + d + offset(z)", {"weights": frame.w}),
        ("cbind(good, w - good) ~ a + b + c + d", {"offset": frame.z}),
        ("I(good / w) ~ a + b + c + d + offset(z / 2)", {"weights": "w", "offset": "z / 2"}),
    ]:
        np.testing.assert_array_equal(
            fs.search(frame, formula, model="binomial", **options).events, wanted.events
        )


@pytest.mark.partly_slow(quick=7)
@pytest.mark.parametrize(("model", "lam"), [case for case in CASES if case[1] in (0, "probit")])
@pytest.mark.parametrize("dispersion", [None, 3.0])
def test_draws_have_the_fitted_mean_and_variance(model, lam, dispersion):
    frame, law = table(model, lam), reference.family(model, lam)
    ds = search(frame, model, lam, dispersion=dispersion)
    fit = reference.fit(law, frame.y.values, ds.X.values, frame.w.values, frame.z.values, dispersion)
    y = ds.fs.simulate(1000).y_replicate.values[0, 1:, :, 0]
    errors = (y - fit.mu) / np.sqrt(fit.scale * law.variance(fit.mu) / frame.w.values)
    assert np.abs(errors.mean(axis=0)).max() < 0.14 and errors.var() == pytest.approx(1, abs=0.04)


def test_the_link_test_ends_standard_normal_under_the_null():
    study = search(table("poisson", 0), "poisson", 0).fs.simulate(1000)
    band = study.fs.envelope("link_test", q=[0.025, 0.5, 0.975]).sel(m=N)
    np.testing.assert_allclose(band.values.ravel(), [-1.96, 0, 1.96], atol=0.22)


def test_replicates_with_a_single_outcome_are_searched():
    frame = binary(12).assign(y=[1] + [0] * 11)
    study = fs.search(frame, "y ~ 1", model="binomial").fs.simulate(30).fs.monitor("unconverged").sel(m=12)
    empty = study.y_replicate.values[0, :, :, 0].sum(axis=1) == 0
    assert empty.any()
    np.testing.assert_array_equal(study.unconverged.values[0], empty)


def test_remembered_fits_change_no_bit(monkeypatch):
    ds = fs.search(binary(), "y ~ a + b", model="binomial")
    remembered = observed(ds, *MONITORS)
    monkeypatch.setattr(recent.RECENT, "find", lambda key: None)
    assert observed(ds, *MONITORS).identical(remembered)


@pytest.mark.partly_slow(quick=5)
@pytest.mark.parametrize(("model", "lam"), [*CASES, ("binary", "logit")])
def test_interpreted_and_compiled_agree(monkeypatch, model, lam):
    def work():
        if model == "binary":
            return observed(fs.search(binary(30), "y ~ a + b", model="binomial"), "link_test", "mdr")
        return observed(search(table(model, lam).head(20), model, lam, n_subsets=30), "link_test", "mdr")

    monkeypatch.setattr(recent.RECENT, "find", lambda key: None)
    one, other = both_ways(monkeypatch, work)
    np.testing.assert_array_equal(one.events, other.events)
    for name in "link_test", "mdr":
        np.testing.assert_allclose(one[name][2:], other[name][2:], 1e-9, 1e-9)


def test_exp_and_log_are_right_to_the_last_digits():
    x = np.random.default_rng(0).uniform(-1, 1, 600) * np.repeat([1e-8, 2, 290], 200)
    np.testing.assert_allclose([elementary.exp(value) for value in x], np.exp(x), 5e-16)
    np.testing.assert_allclose([elementary.log(value) for value in np.exp(x)], np.log(np.exp(x)), 1e-15)
    assert np.isnan([elementary.exp(np.nan), *map(elementary.log, (0.0, -1.0, np.nan))]).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["poisson", "binomial", "gamma", "inverse-gaussian"])
def test_the_checks_of_every_model(model):
    frame = table(model, "logit" if model == "binomial" else 0).head(30)
    assert "fitted model" in fs.check_model(model, frame, "y ~ a + b + offset(z)", weights="w")


@pytest.mark.slow
def test_the_checks_on_binary_data():
    assert "replicates" in fs.check_model("binomial", binary(), "y ~ a + b")


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        ("poisson", "I(k - 1) ~ x", {}, "is negative in rows 0, 4 and 8"),
        ("poisson", "x ~ k", {}, "not a whole number in rows .*gamma"),
        ("poisson", "I(0 * k) ~ x", {}, "nothing to fit|constant"),
        ("binomial", "k ~ x", {}, r"outside that range in rows .*cbind\(k, trials - k\)"),
        ("binomial", "I(k / 3) ~ x", {}, "neither 0 nor 1 .*trials as weights="),
        ("binomial", "I(k / 3) ~ 1", {"weights": "x"}, "numbers of trials, but are not whole"),
        ("binomial", "cbind(k, 2 - k) ~ x", {}, "is not a count in rows 3, 7 and 11"),
        ("binomial", "cbind(k, 2 * k) ~ x", {}, "neither successes nor failures in rows 0, 4 and 8"),
        ("binomial", "cbind(k, 3 - k) ~ 1", {"weights": "x"}, "leave weights= out"),
        ("binomial", "I(k > 1) ~ x", {"lam": 0}, "choose from 'logit', 'probit', 'cloglog' and 'loglog'"),
        ("gamma", "k ~ x", {}, "zero or negative in rows 0, 4 and 8"),
        ("inverse-gaussian", "k ~ x", {}, "needs a positive response"),
        ("gamma", "x ~ k", {"dispersion": -1}, "dispersion must be a positive number"),
        ("gamma", "x ~ k", {"dispersion": "large"}, "dispersion must be"),
        ("gamma", "x ~ k", {"family": "yeo-johnson"}, "chooses the link"),
        ("gamma", "x ~ k", {"lam": 500}, "overflows"),
        ("gamma", "x ~ k", {"lam": 1e-9}, "the log link"),
        ("poisson", "k + x ~ 1", {}, "more than one response"),
    ],
)
def test_refusals(model, formula, options, message):
    frame = pd.DataFrame({"k": np.arange(12) % 4, "x": np.arange(12) + 1.5})
    with pytest.raises(fs.InputError, match=message):
        fs.search(frame, formula, model=model, **options)


def test_weights_that_cannot_be_the_trials_are_warned_of():
    frame = table("binomial", "logit")
    with pytest.warns(fs.FstensorWarning, match="not a whole number of successes"):
        fs.search(frame, "y ~ a", model="binomial", weights="w + 1")


def test_draws_take_no_errors():
    ds = search(table("gamma", 0), "gamma", 0)
    with pytest.raises(fs.InputError, match="drawn from its family"):
        ds.fs.simulate(3, errors=lambda rng, shape: rng.normal(size=shape)).y_replicate.compute()
