"""curve_fit, error bars, named parameters and solving again."""

import logging
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, sparse, special, stats

import strtr_nb as st
from strtr_nb.bench.everyday import count_calls, is_solved, solve
from strtr_nb.problems.everyday import cases

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(0, 0.05, (60, 30))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def slopes(t, height, rate, floor):
    return np.column_stack([np.exp(-rate * t), -height * t * np.exp(-rate * t), np.ones_like(t)])


SAMPLES = decay(T, 2.5, 1.3, 0.5) + NOISE
Y = SAMPLES[0]


@pytest.mark.parametrize("case", cases(), ids=lambda case: case.name)
@pytest.mark.filterwarnings("ignore")
def test_everyday_objectives(case):
    assert is_solved(case, solve(st, case), solve(optimize, case))


def test_a_black_box_takes_few_calls():
    ratios = [count_calls(st, case, options={"trace": False}) / count_calls(optimize, case) for case in cases()[:11]]
    assert np.exp(np.log(ratios).mean()) < 1.7


@pytest.mark.parametrize("sigma", [None, 0.1, 0.05 + 0.02 * T, 0.01 * np.exp(-abs(T - T[:, None]))])
@pytest.mark.parametrize(
    "settings",
    [{}, {"absolute_sigma": True}, {"bounds": (0, [2, 9, 9])}, {"jac": slopes}, {"method": "trf", "loss": "soft_l1"}],
)
def test_curve_fit_agrees_with_scipy(sigma, settings):
    if np.ndim(sigma) == 0 and sigma and "jac" in settings:
        sigma = np.full(30, sigma)  # SciPy cannot combine these
    tight = dict(ftol=1e-13, xtol=1e-13)
    ours, theirs = (
        st.curve_fit(decay, T, Y, sigma=sigma, **settings),
        optimize.curve_fit(decay, T, Y, sigma=sigma, **settings, **tight),
    )
    assert np.allclose(ours[0], theirs[0], rtol=1e-5) and np.allclose(ours[1], theirs[1], rtol=1e-3, atol=0)


def test_curve_fit_conventions():
    gaps, sigma = np.where(np.arange(30) % 7, Y, np.nan), 0.05 + 0.02 * T
    ours, theirs = (
        f(decay, T, gaps, sigma=sigma, nan_policy="omit", full_output=True) for f in (st.curve_fit, optimize.curve_fit)
    )
    assert np.allclose(ours[0], theirs[0], rtol=1e-4) and ours[2].keys() == theirs[2].keys() and 1 <= ours[4] <= 4
    assert np.allclose(
        st.curve_fit(decay, T, Y, jac=lambda *a: slopes(*a).T, col_deriv=1)[0], st.curve_fit(decay, T, Y)[0]
    )
    assert np.array_equal(pickle.loads(pickle.dumps(ours)).result.x, ours[0])
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        st.curve_fit(decay, T, Y, maxfev=3)
    with pytest.warns(optimize.OptimizeWarning, match="do not identify a, b$"):
        errors = st.curve_fit(lambda t, a, b, c: a * b * t + c, T, Y, p0=[1, -1, 0])[1].diagonal()
    assert np.isinf(errors[:2]).all() and errors[2] < 1


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"ydata": np.where(T > 1, Y, np.nan)}, "infs or NaNs"),
        ({"ydata": np.where(T > 1, Y, np.nan), "nan_policy": "raise"}, "nan values"),
        ({"ydata": Y[:, None]}, "shape"),
        ({"ydata": SAMPLES}, "see batch"),
        ({"sigma": np.ones(3)}, "incorrect shape"),
        ({"sigma": 0 * T}, "zero"),
        ({"f": lambda t, *p: t}, "number of fit parameters"),
        ({"bounds": {"rat": (0, 1)}}, "has the name 'rat'"),
        ({"ydata": SAMPLES, "batch": "y"}, "batch must be one of"),
        ({"ydata": SAMPLES, "batch": ("xdata", "ydata")}, "one row for each fit"),
    ],
)
def test_curve_fit_refuses(changes, cause):
    with pytest.raises(ValueError, match=cause):
        st.curve_fit(**{"f": decay, "xdata": T, "ydata": Y, **changes})


def test_pandas():
    table = pytest.importorskip("pandas").DataFrame({"t": T, "y": Y, "s": 0.1}, index=np.arange(30)[::-1])
    want = st.curve_fit(decay, T, Y)[0]
    for model, x in ((decay, table.t), (lambda d, a, k, c: decay(d["t"], a, k, c) + 0 * d.s, table)):
        fit = st.curve_fit(model, x, table.y, sigma=table.s)
        assert np.allclose(fit[0], want) and fit.result.path == "traced"
    assert np.allclose(st.curve_fit(lambda t, a, k, c: decay(t.values, a, k, c), table.t, table.y)[0], want)
    table.loc[3, "t"] = np.nan
    assert st.curve_fit(decay, table.t, table.y, nan_policy="omit").result.fun.size == 29


def test_batches():
    times, samples = T + NOISE[::-1] / 10, SAMPLES.copy()
    samples[5] += 1  # its floor is on the bound
    many = st.curve_fit(
        decay, times, samples, {"height": 1, "rate": 1, "floor": 0}, bounds={"floor": (0, 1)}, batch=("xdata", "ydata")
    )
    for k in (0, 5, 59):
        popt, pcov = st.curve_fit(decay, times[k], samples[k], bounds=([-9, -9, 0], [9, 9, 1]))
        assert np.allclose([part[k] for part in many[0].values()], popt, rtol=1e-5) and np.allclose(
            many[1][k], pcov, rtol=1e-4
        )
    with pytest.warns(optimize.OptimizeWarning, match="3 fits failed"):
        assert np.isnan(st.curve_fit(decay, T, SAMPLES[:3], batch="ydata", maxfev=2)[0]).all()
    hidden = st.curve_fit(lambda t, a: a * t * (1 + hasattr(a, "tape")), T, 3 * T + NOISE[:3], [0.0], batch="ydata")[0]
    assert np.allclose(hidden, 3, atol=0.05)  # the trace is another function


X = np.column_stack([np.ones(30), T, T**2])


@pytest.mark.parametrize("trace", [True, False])
def test_errors_of_a_linear_fit(trace):
    coefficients, covariance = np.polyfit(T, Y, 2, cov=True)
    found = st.uncertainty(st.least_squares(lambda p: X @ p[::-1] - Y, np.zeros(3), options={"trace": trace}))
    assert np.allclose(found.covariance, covariance) and found.dof == 27
    reach = stats.t.ppf(0.95, 27) * np.sqrt(covariance.diagonal())
    for ends in (found.interval(0.9), found.profile(0.9)):
        assert np.allclose(ends, [coefficients - reach, coefficients + reach], rtol=1e-5)


@pytest.mark.parametrize("settings", [{}, {"options": {"trace": False}}, {"method": "structured"}, {"method": "BFGS"}])
def test_errors_of_a_logistic_regression(settings):
    labels = 1.0 * (NOISE[1] + T / 50 > 0.04)
    result = st.minimize(lambda w: np.sum(np.logaddexp(0, X @ w) - labels * (X @ w)), np.zeros(3), **settings)
    p = special.expit(X @ result.x)
    assert np.allclose(st.uncertainty(result).covariance, np.linalg.inv(X.T * p * (1 - p) @ X), rtol=1e-3)


def test_errors_respect_bounds_constraints_and_sets():
    def chi2(p):
        return np.sum((p - [2.0, -1.0, 0.5]) ** 2)

    held = st.uncertainty(st.minimize(chi2, np.ones(3), bounds=(0, None)), scale=2)
    assert np.allclose(held.stderr, [1, 0, 1]) and "on its lower bound" in repr(held)
    assert np.allclose(held.profile(stats.chi2.cdf(1, 1)), [[1, 0, 0], [3, 2**0.5 - 1, 1.5]], atol=1e-5)
    slack = {"type": "ineq", "fun": lambda p: 9 - p[0]}
    for ball in ([{"type": "ineq", "fun": lambda p: 1 - p @ p}, slack], st.Ball(0, 1)):
        result = st.minimize(chi2, np.zeros(3), constraints=ball)
        want = (np.eye(3) - np.outer(result.x, result.x)) / 5.25**0.5
        assert np.allclose(st.uncertainty(result, scale=2).covariance, want, atol=1e-4)


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("squared", [True, False])
def test_unidentified_parameters_are_named(trace, squared):
    def misfit(p):
        return decay(T, p["a"] * p["b"], p["rate"], 0.5) - Y

    start = {"a": 1, "b": 2, "rate": 1, "idle": 0}
    solver, fun = (st.minimize, lambda p: np.sum(misfit(p) ** 2)) if squared else (st.least_squares, misfit)
    found = st.uncertainty(solver(fun, start, options={"trace": trace}))
    assert found.unidentified == ["a", "b", "idle"] and found.stderr["a"] == np.inf > found.stderr["rate"] > 0


@pytest.mark.parametrize("squared", [True, False])
def test_chosen_errors_of_a_large_problem(squared):
    n, which = 4000, [0, 1, 2000]
    y, D = np.sin(np.arange(n)), sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    if squared:
        result = st.minimize(lambda x: np.sum((x - y) ** 2) / 2 + 2 * np.sum(np.diff(x) ** 2), np.zeros(n))
    else:
        result = st.least_squares(lambda x: np.concatenate([x - y, 2 * np.diff(x)]), np.zeros(n))
    want = sparse.linalg.spsolve(
        (sparse.eye_array(n) + 4 * D.T @ D).tocsc(), sparse.eye_array(n, format="csc")[:, which].toarray()
    )
    assert np.allclose(st.uncertainty(result, which, scale=1).covariance, want[which])
    with pytest.raises(ValueError, match="choose some"):
        st.uncertainty(result)


def test_when_there_are_no_errors():
    data = np.ones(2)
    result = st.minimize(lambda x: np.sum((x - data) ** 2), np.zeros(2))
    with pytest.raises(ValueError, match="pickled"):
        st.uncertainty(pickle.loads(pickle.dumps(result)))
    data += 1
    with pytest.raises(ValueError, match="data have changed"):
        st.uncertainty(result)
    with pytest.raises(ValueError, match="kink"):
        st.uncertainty(st.minimize(lambda x: np.sum((x - [2, 0.1]) ** 2) + np.sum(np.abs(x)), np.ones(2)))
    with pytest.warns(RuntimeWarning, match="not an answer"):
        st.uncertainty(st.minimize(lambda x: np.sum(np.cosh(x)), [3.0], options={"maxiter": 1}))
    fit = st.least_squares(lambda p: decay(T, *p) - Y, np.ones(3))
    assert np.array_equal(st.uncertainty(pickle.loads(pickle.dumps(fit))).stderr, st.uncertainty(fit).stderr)


def test_names_stay_text():
    fit = st.curve_fit(lambda t, p: p["<b>$"] * t, T, Y, {"<b>$": 1})
    assert "<b>" not in st.uncertainty(fit)._repr_html_() and st.uncertainty(fit, "<b>$").names == ["<b>$"]
    top, bottom = st.plots.fit(fit, axes=Figure().subplots(2))
    assert np.allclose(bottom.lines[1].get_ydata(), Y - fit[0]["<b>$"] * T)


TARGET = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize("method", [None, "structured"])
def test_named_parameters(method):
    def fun(p, shift):
        return np.sum((p["W"] - TARGET) ** 2) + (p["b"] - shift) ** 2

    def jac(p, shift):
        return {"b": 2 * (p["b"] - shift), "W": 2 * (p["W"] - TARGET)}

    start, seen = {"W": np.zeros((2, 3), int), "b": 0}, []
    settings = dict(args=(4.0,), method=method, bounds={"W": (None, [9, 9, 3])}, callback=seen.append)
    for derivatives in ({}, {"jac": jac}, {"jac": jac, "hessp": lambda p, v, _: {k: 2 * v[k] for k in v}}):
        result = st.minimize(fun, start, **settings, **derivatives)
        assert (
            result.success
            and np.allclose(result.x["W"], np.minimum(TARGET, [9, 9, 3]))
            and np.isclose(result.x["b"], 4)
        )
        assert result.active["W"][1, 2] == 1 and result.jac.keys() == seen[-1].keys() == start.keys()
    assert st.minimize(fun, start, **settings, options={"warm_start": result}).nit == 0
    assert st.uncertainty(result).stderr["W"].shape == (2, 3)


def test_shaped_parameters():
    rows = {"type": "eq", "fun": lambda W: W.sum(axis=1) - 1, "jac": lambda W: np.eye(2)[:, :, None] * np.ones(3)}
    result = st.minimize(
        lambda W: np.sum((W - TARGET) ** 2), np.zeros((2, 3)), bounds=(0, np.ones((2, 3))), constraints=rows
    )
    assert result.success and np.allclose(result.x, [[0, 0, 1]] * 2, atol=1e-5)
    fit = st.least_squares(lambda W: (W - TARGET).ravel(), np.zeros((2, 3)), bounds=(0, [9, 9, 3]))
    assert fit.path == "traced" and fit.jac.shape == (6, 6) and np.allclose(fit.x, np.minimum(TARGET, [9, 9, 3]))
    best = st.multistart(lambda p: np.sin(3 * p["a"]) + p["a"] ** 2, 6, bounds={"a": (-3, 3)})
    assert abs(best.x["a"] + 0.427) < 1e-2 and st.uncertainty(best).stderr["a"] > 0


def test_a_reusable_function_is_traced_once(caplog):
    traces, offset = set(), [0.0]

    @st.reusable
    def misfit(p, y):
        traces.add(getattr(p, "tape", None))
        return decay(T, *p) - y + offset[0]

    squares = st.reusable(lambda p, y: np.sum(misfit(p, y) ** 2))
    for y in SAMPLES[:4]:
        want = optimize.curve_fit(decay, T, y)[0]
        for result in (st.least_squares(misfit, [2, 1, 0], args=(y,)), st.minimize(squares, [2, 1, 0], (y,))):
            assert result.success and result.path == "traced" and np.allclose(result.x, want, rtol=1e-4)
    assert len(traces - {None}) == 2
    offset[0] = 1.0  # a change that is not among the arguments
    result = st.least_squares(misfit, [2, 1, 0], args=(y,))
    assert result.path == "traced" and np.allclose(result.x, want - [0, 0, 1], rtol=1e-4)
    masked = st.reusable(lambda x, y: x - y[y > 1])
    with caplog.at_level(logging.WARNING):
        for y in SAMPLES[:2]:
            assert np.isclose(st.least_squares(masked, [0], args=(y,)).x[0], y[y > 1].mean())
    assert caplog.text.count("traced at every solve") == 1


def test_a_pickled_fit_keeps_its_absolute_sigma():
    fit = st.curve_fit(decay, T, Y, sigma=0.5, absolute_sigma=True)
    np.testing.assert_allclose(st.uncertainty(pickle.loads(pickle.dumps(fit))).covariance, fit[1])


def test_a_batch_names_a_parameter_that_has_no_effect():
    with pytest.warns(optimize.OptimizeWarning, match="do not identify rate"):
        covariances = st.curve_fit(decay, T, [Y, np.ones(30)], batch="ydata")[1]
    assert np.isfinite(covariances[0]).all() and covariances[1, 1, 1] == np.inf


@pytest.mark.parametrize("trace", [None, False])
def test_shaped_parameters_may_have_shaped_residuals(trace):
    square = np.array([[2.0, 1], [1, 2]])
    result = st.least_squares(lambda root: root @ root - square, np.eye(2), options={"trace": trace})
    assert result.success and np.allclose(result.x @ result.x, square) and (result.path == "traced") == (trace is None)


def test_the_table_says_what_holds_a_parameter():
    held = dict(bounds={"a": (1, 1), "b": (None, 0)}, constraints={"type": "eq", "fun": lambda p: p["c"][0] - 5})
    start = {"a": 1, "b": 0, "c": [0, 0]}
    result = st.minimize(lambda p: p["a"] ** 2 + (p["b"] - 1) ** 2 + np.sum((p["c"] - 1) ** 2) / 2, start, **held)
    rows = [row.split(None, 2)[2] for row in str(st.uncertainty(result)).splitlines()[1:]]
    assert rows[:3] == ["fixed by its bounds", "on its upper bound", "fixed by the constraints"]
    assert rows[3].split() == ["1.00", "-0.96", "2.96"] and np.allclose(st.uncertainty(result, "c[1]").stderr, 1)
