import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer
from sklearn.utils.estimator_checks import check_estimator

import fstensor as fs
from fstensor.estimators import ForwardSearchOutlierDetector, ForwardSearchRegressor, RobustPowerTransformer

KINDS = [RobustPowerTransformer, ForwardSearchRegressor, ForwardSearchOutlierDetector]


@pytest.fixture
def contaminated():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(120, 3)), columns=["a", "b", "c"])
    y = 2 + X.a - 0.5 * X.b + rng.normal(0, 0.2, 120)
    X.iloc[:10] += 6
    return X, y


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_the_checks_of_scikit_learn(kind):
    excused = getattr(kind, "expected_failed_checks", {})
    results = check_estimator(kind(), expected_failed_checks=excused)
    assert len(excused) <= 3 and {one["check_name"] for one in results if one["status"] == "xfail"} == set(
        excused
    )


def test_the_regressor_ignores_a_cluster_of_high_leverage(contaminated):
    X, y = contaminated
    model = ForwardSearchRegressor().fit(X.assign(twice=2 * X.c), y)
    assert np.flatnonzero(~model.inlier_mask_).tolist() == list(range(10))
    np.testing.assert_allclose([model.intercept_, *model.coef_], [2, 1, -0.5, 0, 0], atol=0.06)


def test_the_regressor_predicts_on_the_original_scale(contaminated):
    X, y = contaminated
    model = pickle.loads(pickle.dumps(ForwardSearchRegressor(lam="auto").fit(X, np.exp(y))))
    assert model.lambda_ == 0
    np.testing.assert_allclose(model.predict(X[10:]), np.exp(2.02 + X.a - 0.5 * X.b)[10:], rtol=0.15)


def test_the_detector_finds_the_cluster(contaminated):
    X, _ = contaminated
    detector = ForwardSearchOutlierDetector()
    assert np.flatnonzero(detector.fit_predict(X) < 0).tolist() == list(range(10))
    assert detector.predict(pd.DataFrame([[0, 0, 1], [0, 9, 0]], columns=X.columns)).tolist() == [1, -1]


@pytest.mark.parametrize(("columns", "code"), [([0, 1], 999999999), ([0], 1e12)])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_row_of_missing_value_codes_is_neither_collinearity_nor_an_exact_fit(columns, code, noise):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2))
    y = 1 + X @ [2, -3] + noise * rng.normal(size=60)
    X[0, columns] = y[0] = code
    model = ForwardSearchRegressor().fit(X, y)
    assert not model.inlier_mask_[0]
    np.testing.assert_allclose(model.coef_, [2, -3], atol=0.2)


def test_an_exact_fit_may_have_an_enormous_row():
    X = np.random.default_rng(0).normal(size=(60, 2))
    X[0] = 1e12
    model = ForwardSearchRegressor().fit(X, 1 + X @ [2, -3])
    assert model.fit_ is None
    np.testing.assert_allclose([model.intercept_, *model.coef_], [1, 2, -3])


def test_the_detector_sees_past_a_row_of_missing_value_codes():
    X = np.random.default_rng(0).normal(size=(60, 3))
    X[0] = 999999999
    X[[1, 2, 3], [0, 1, 2]] = 30
    assert np.flatnonzero(ForwardSearchOutlierDetector().fit_predict(X) < 0).tolist() == [0, 1, 2, 3]


def test_the_transformer_is_not_misled():
    X = np.exp(np.random.default_rng(1).normal(size=(200, 1)))
    X[:10] *= 1e-4
    X[-1] = np.nan
    ours, theirs = (kind(method="box-cox").fit(X) for kind in (RobustPowerTransformer, PowerTransformer))
    assert ours.lambdas_ == [0] and theirs.lambdas_ > 0.2
    bulk = ours.transform(X)[ours.inlier_mask_]
    np.testing.assert_allclose([bulk.mean(), bulk.std()], [0, 1], atol=1e-12)
    np.testing.assert_allclose(ours.inverse_transform(ours.transform(X)), X)
    np.testing.assert_allclose(ours.set_params(standardize=False).fit_transform(X), np.log(X))


@pytest.mark.slow
def test_a_pipeline_in_a_grid_search_keeps_the_names(contaminated):
    X, y = contaminated
    pipeline = make_pipeline(RobustPowerTransformer(), ForwardSearchRegressor()).set_output(
        transform="pandas"
    )
    grid = GridSearchCV(pipeline, {"forwardsearchregressor__lam": [1, 0]}, cv=2).fit(X[10:], np.exp(y[10:]))
    assert grid.best_params_ == {"forwardsearchregressor__lam": 0}
    assert grid.best_estimator_[-1].feature_names_in_.tolist() == ["a", "b", "c"]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_row_that_breaks_a_relation_is_an_outlier(dtype):
    def with_relations(parts):
        return np.column_stack([parts, parts.sum(axis=1), np.full(len(parts), 7), 0 * parts[:, 0]]).astype(
            dtype
        )

    rng = np.random.default_rng(0)
    detector = ForwardSearchOutlierDetector().fit(with_relations(rng.normal(10, 1, (100, 2))))
    assert (detector.predict(with_relations(rng.uniform(9, 11, (500, 2)))) == 1).all()
    broken = [10, 10, 20, 7, 0] + 0.01 * np.eye(5)
    assert (detector.predict(broken) == -1).all() and np.isfinite(detector.score_samples(broken)).all()


@pytest.mark.parametrize(("unit", "origin"), [(1e-15, 0), (1, 1e9)])
def test_a_relation_holds_in_any_units(unit, origin):
    parts = np.random.default_rng(0).normal(10, 1, (80, 2))
    shift = origin * np.array([1, 1, 2])
    detector = ForwardSearchOutlierDetector().fit(unit * np.c_[parts, parts.sum(axis=1)] + shift)
    assert detector.predict(unit * np.array([[10, 10, 20], [10, 10, 25]]) + shift).tolist() == [1, -1]


def test_the_regressor_says_what_it_leaves_out(contaminated):
    X, y = contaminated
    with pytest.warns(fs.FstensorWarning, match="coefficient of 'twice' is set to 0"):
        model = ForwardSearchRegressor().fit(X.assign(twice=2 * X.c), y)
    with pytest.warns(fs.FstensorWarning, match="In rows 1, counted from 0, the features break a relation"):
        model.predict(X[:2].assign(twice=2 * X.c[:2] + [0, 1]))


def test_no_power_is_replaced_in_silence(contaminated):
    X, y = contaminated
    with pytest.warns(fs.FstensorWarning, match="as y has.*transforms nothing"):
        ForwardSearchRegressor(lam="auto").fit(X, y)
    with pytest.warns(fs.FstensorWarning, match="as 'a' has.*transforms nothing"):
        ForwardSearchOutlierDetector(lam="auto").fit(X.assign(b=X.b + 9, c=X.c + 9))
    with pytest.raises(fs.InputError, match="determined exactly"):
        ForwardSearchRegressor(lam=0).fit(X, 20 + X.a)


@pytest.mark.parametrize(
    ("kind", "argument"),
    [
        (ForwardSearchRegressor, {"family": "boxcox"}),
        (ForwardSearchRegressor, {"n_subsets": 0}),
        (ForwardSearchRegressor, {"fit_intercept": "no"}),
        (ForwardSearchRegressor, {"random_state": -1}),
        (ForwardSearchOutlierDetector, {"lam": [1, 1]}),
        (RobustPowerTransformer, {"plain": "no"}),
    ],
)
def test_a_wrong_argument_is_refused_even_if_no_search_needs_it(contaminated, kind, argument):
    X, _ = contaminated
    with pytest.raises(fs.InputError, match=next(iter(argument))):
        kind(**argument).fit(X, 2 * X.a)


def test_the_inverse_checks_its_columns_and_its_range():
    X = pd.DataFrame(1 / np.random.default_rng(0).uniform(0.1, 1, (200, 2)), columns=["a", "b"])
    transformer = RobustPowerTransformer("box-cox").fit(X)
    with pytest.warns(fs.FstensorWarning, match="In rows 1, counted from 0, 'b' lies beyond"):
        assert np.isnan(transformer.inverse_transform([[0, 0], [0, 99]])).sum() == 1
    with pytest.raises(ValueError, match="feature names"):
        transformer.inverse_transform(X[["b", "a"]])
