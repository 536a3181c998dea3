import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

from accelplug import estimators
from tests.support import assert_close, regression

A, B = regression(80)
A = A * [1, 2, 3, 1, 0.5, 1] + 1
WEIGHTS = np.random.default_rng(0).random(80)
TIGHT = {"tol": 1e-12, "max_iter": 100_000}
NEWTON = {"solver": "newton-cholesky"} | TIGHT


@parametrize_with_checks([getattr(estimators, name)() for name in estimators.__all__])
def test_scikit_learns_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    check(estimator)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    ("name", "y", "shared", "theirs"),
    [
        ("Ridge", B, {"alpha": 3}, {}),
        ("Ridge", B[:, None], {}, {}),
        ("Ridge", np.c_[B, B**2], {"alpha": np.array([1, 30])}, {}),
        ("Lasso", B, {"alpha": 0.2}, TIGHT),
        ("Lasso", B, {"alpha": 0.02, "positive": True}, TIGHT),
        ("ElasticNet", np.c_[B, B**2], {"alpha": 0.2, "l1_ratio": 0.3}, TIGHT),
        ("PoissonRegressor", np.round(100 * abs(B)), {}, NEWTON),
        ("GammaRegressor", abs(B), {"alpha": 0.1}, NEWTON),
        *(("TweedieRegressor", abs(B), {"power": p}, NEWTON) for p in (0, 1, 1.5, 2)),
        ("TweedieRegressor", abs(B) + 1, {"power": 3}, TIGHT),
        ("TweedieRegressor", B + 2, {"link": "log"}, TIGHT),
        (
            "LogisticRegression",
            B > 0,
            {"alpha": 3, "class_weight": "balanced"},
            {"solver": "newton-cg"} | TIGHT,
        ),
        ("LogisticRegression", np.digitize(B, [-1, 1]), {}, {"solver": "newton-cg"} | TIGHT),
        (
            "LogisticRegression",
            B > 0,
            {"l1_ratio": 0.7},
            {"solver": "saga", "random_state": 0} | TIGHT,
        ),
    ],
)
def test_coefficients_match(name, y, shared, theirs, form, fit_intercept):
    ours = getattr(estimators, name)(**shared, fit_intercept=fit_intercept).fit(form(A), y, WEIGHTS)
    expected = getattr(linear_model, name)(**shared, **theirs, fit_intercept=fit_intercept).fit(
        A, y, WEIGHTS
    )
    np.testing.assert_allclose(ours.coef_, expected.coef_, atol=1e-6, strict=True)
    np.testing.assert_allclose(ours.intercept_, expected.intercept_, atol=1e-6)
    predict = "predict_proba" if name == "LogisticRegression" else "predict"
    np.testing.assert_allclose(
        getattr(ours, predict)(A), getattr(expected, predict)(A), atol=1e-5, strict=True
    )


@pytest.mark.parametrize("name", estimators.__all__)
@pytest.mark.parametrize("several", [False, True])
def test_a_warm_start_goes_on_from_the_last_fit(name, several):
    y = np.digitize(B, [-1, 1][: 1 + several]) if name == "LogisticRegression" else 1 + B**2
    y = np.c_[y, y**2] if several and not name.endswith(("Regressor", "Regression")) else y
    model = getattr(estimators, name)(warm_start=True).fit(A, y)
    coef, steps = model.coef_, np.max(model.n_iter_)
    assert np.max(model.set_params(tol=1e-6).fit(A, y).n_iter_) == 0 < steps
    assert_close(model.coef_, coef)
    assert model.fit(A[:, :3], y).coef_.shape[-1] == 3


@pytest.mark.parametrize(("C", "alpha"), [(0.25, 4), (np.inf, 0)])
def test_c_is_the_inverse_of_alpha(C, alpha):
    y = WEIGHTS > 0.5
    expected = estimators.LogisticRegression(alpha=alpha).fit(A, y).coef_
    assert_close(estimators.LogisticRegression(C=C).fit(A, y).coef_, expected, 0)
    with pytest.raises(ValueError, match=f"only one of alpha={alpha} and its inverse, C={C}"):
        estimators.LogisticRegression(alpha=alpha, C=C).fit(A, y)


def test_an_unfinished_fit_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        estimators.Ridge(method="gd", max_iter=2).fit(A, B)


def test_balancing_a_class_without_weight_names_the_cause():
    y = np.digitize(B, [-1, 1])
    with pytest.raises(ValueError, match="class 2 has a total sample_weight of zero"):
        estimators.LogisticRegression(class_weight="balanced").fit(A, y, 1.0 * (y < 2))


def test_weights_that_leave_one_class_are_refused():
    with pytest.raises(ValueError, match="Only one class has a positive weight"):
        estimators.LogisticRegression().fit(A, B > 0, sample_weight=1.0 * (B > 0))


@pytest.mark.filterwarnings("ignore:The number of unique classes")
def test_as_many_classes_as_rows():
    X, y = A[:30], np.arange(30)
    expected = linear_model.LogisticRegression(solver="newton-cg", **TIGHT).fit(X, y)
    ours = estimators.LogisticRegression(l1_ratio=None).fit(X, y)
    np.testing.assert_allclose(ours.coef_, expected.coef_, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array], ids=["dense", "csr"])
@pytest.mark.parametrize(
    ("name", "y", "settings"),
    [
        ("Ridge", np.c_[B, B**2], {}),
        ("Lasso", B, {"alpha": 0.02, "positive": True}),
        ("LogisticRegression", 5.0 * (B > 0), {"class_weight": "balanced"}),
        ("LogisticRegression", 1.0 * np.digitize(B, [-1, 1]), {"class_weight": {0: 2}}),
    ],
)
def test_arrays_of_any_backend(xp, form, name, y, settings):
    expected = getattr(estimators, name)(**settings).fit(A, y, WEIGHTS)
    X, close = xp(form(A)), 1e-6 if xp.dtype == "float64" else 1e-2
    ours = getattr(estimators, name)(**settings).fit(X, xp(y), xp(WEIGHTS))
    assert (type(ours.coef_), ours.n_features_in_) == (np.ndarray, 6)
    for method in ("predict", "predict_proba", "predict_log_proba", "decision_function"):
        if hasattr(ours, method):
            answer = getattr(ours, method)(X)
            assert type(answer) is type(xp(B))
            assert_close(answer, getattr(expected, method)(A), close)
    assert type(ours.predict(A)) is np.ndarray
    assert ours.score(X, xp(y)) == pytest.approx(expected.score(A, y), abs=close)


def test_labels_from_the_host_beside_any_backends_matrix(xp):
    words = np.array(["no", "yes"])[1 * (B > 0)]
    expected = estimators.LogisticRegression().fit(A, words, WEIGHTS).predict(A)
    fit = estimators.LogisticRegression().fit(xp(A), words.tolist(), WEIGHTS)
    assert fit.predict(xp(A)).tolist() == expected.tolist()


def test_bad_arrays_of_any_backend(xp):
    fit = estimators.Ridge().fit(xp(A), xp(B))
    for attempt, message in (
        (lambda: fit.predict(xp(A[:, :3])), "3 features"),
        (lambda: fit.predict(xp(A * np.nan)), "NaN"),
        (lambda: fit.predict(xp(B)), "matrix|2D"),
        (lambda: fit.fit(xp(A), xp(B[1:])), "80"),
        (lambda: fit.fit(xp(A), None), "requires y"),
        (lambda: estimators.LogisticRegression().fit(xp(A), xp(B)), "continuous"),
    ):
        with pytest.raises(ValueError, match=message):
            attempt()
