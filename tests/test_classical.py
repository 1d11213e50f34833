"""method="classical" through the public interface: every step, every kind of Hessian, and every ending."""

import time

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import BFGS, SR1, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

import strtr_nb as st

STEPS = ["exact", "cg", "lanczos"]
HESSIANS = {
    "dense": dict(hess=rosen_hess),
    "sparse": dict(hess=lambda x: sparse.csr_matrix(rosen_hess(x))),
    "operator": dict(hess=lambda x: aslinearoperator(rosen_hess(x))),
    "products": dict(hessp=rosen_hess_prod),
}


def solve(fun, x0, options=None, **arguments):
    return st.minimize(fun, x0, method="classical", options=options, **arguments)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("form", HESSIANS)
def test_every_step_with_every_hessian(step, form):
    result = solve(rosen, np.full(60, 1.5), {"step": step}, jac=rosen_der, **HESSIANS[form])
    assert result.success and np.allclose(result.x, 1, atol=1e-5) and result.nit < 80


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    "arguments, options",
    [
        ({"jac": rosen_der}, {"hessian": "bfgs"}),
        ({"jac": rosen_der}, {"hessian": "sr1"}),
        ({"jac": rosen_der, "hess": BFGS()}, {}),
        ({"jac": rosen_der, "hess": SR1()}, {}),
        ({"jac": "2-point"}, {}),
        ({}, {}),
    ],
)
def test_without_a_hessian(step, arguments, options):
    result = solve(rosen, [-1.2, 1.0], {"step": step, **options}, **arguments)
    assert result.success and np.allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"step": "cg"}, {"hessian": "bfgs"}])
def test_large_traced_problem(options):
    result = solve(lambda x: np.sum(np.diff(x) ** 2) + np.sum(np.cosh(x - 1)), np.linspace(-2, 2, 3000), options)
    assert result.success and np.allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("step", [*STEPS, "cauchy"])
@pytest.mark.parametrize("n", [2, 300])
def test_leaves_a_saddle(step, n):
    curvature = np.where(np.arange(n) == 1, -1.0, 1.0)
    result = solve(
        lambda x: curvature @ x**2 + np.sum(x**4),
        np.zeros(n),
        {"step": step},
        jac=lambda x: 2 * curvature * x + 4 * x**3,
        hessp=lambda x, v: (2 * curvature + 12 * x**2) * v,
    )
    assert result.success and np.isclose(result.fun, -0.25)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("given", ["hess", "jac", "traced"])
@pytest.mark.parametrize(
    "size, offset, units",
    [(1e-12, 0, 1), (1e9, 0, 1), (1, 1e12, 1), (1, 0, [1e6, 1e-6]), (1, 0, [1, 1e9]), (1, 0, 1e-8)],
)
def test_units_do_not_matter(step, given, size, offset, units):
    units = np.broadcast_to(units, 2) * 1.0
    derivatives = {} if given == "traced" else {"jac": lambda x: size * rosen_der(x / units) / units}
    if given == "hess":
        derivatives["hess"] = lambda x: size * rosen_hess(x / units) / np.outer(units, units)

    def fun(x):
        a, b = x / units
        return size * (100 * (b - a**2) ** 2 + (1 - a) ** 2) + offset

    result = solve(fun, [-1.2, 1] * units, {"step": step}, **derivatives)
    assert result.success and np.allclose(result.x / units, 1, atol=1e-4)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    "fun, least",
    [
        (lambda x: (x[0] + x[1] - 1) ** 2, 0),
        (lambda x: 1e9 * (0.3 * x[0] + 0.7 * x[1] - 1) ** 2, 0),
        (lambda x: np.sum(x**4), 0),
        (lambda x: (x @ x - 1) ** 2, 0),
        (lambda x: (x[0] - 1) ** 2, 0),
        (lambda x: np.sum(x - np.log(x)), 2),
        (lambda x: 1e9 * (x[0] ** 2 - 0.6 * x[0] + 0.09) + np.cosh(x[1]) - 1, 0),
    ],
)
def test_singular_hessians_cancellation_and_domains(step, fun, least):
    result = solve(fun, [30.0, 2.0], {"step": step})
    assert result.success and abs(result.fun - least) < 1e-7 and np.abs(result.x).max() < 100


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] + x[1] ** 2,
        lambda x: x[0] * x[1],
        lambda x: (x[0] - x[1]) ** 2 - x[0] - x[1],
        lambda x: -np.log(x[0]) + x[1] ** 2,
        lambda x: x[0] ** 3 - np.exp(x[1]),
    ],
)
def test_unbounded(step, fun):
    assert solve(fun, [1.0, 1.0], {"step": step}).status == st.Status.UNBOUNDED


def test_failures_are_not_successes():
    assert solve(rosen, [-1.2, 1], jac=lambda x: -rosen_der(x), hess=rosen_hess).status == st.Status.WRONG_GRADIENT
    kink = solve(
        lambda x: abs(x[0] - 0.3) + x[1] ** 2,
        [2.0, 1],
        {"maxiter": 100},
        jac=lambda x: [np.copysign(1, x[0] - 0.3), 2 * x[1]],
    )
    assert not kink.success
    assert solve(rosen, [-1.2, 1], jac=rosen_der, hess=lambda x: np.full((2, 2), np.nan)).status == st.Status.NONFINITE


def test_budgets_and_warm_start():
    exact = dict(jac=rosen_der, hess=rosen_hess)
    part = solve(rosen, [-1.2, 1], {"maxiter": 5}, **exact)
    assert part.status == st.Status.MAXITER and part.nit == 5
    assert solve(rosen, [-1.2, 1], {"maxfev": 7}, **exact).nfev <= 7
    assert solve(rosen, [-1.2, 1], {"warm_start": part}, **exact).nit < solve(rosen, [-1.2, 1], **exact).nit
    assert solve(rosen, [-1.2, 1], {"gtol": 1e-11}, **exact).optimality <= 1e-11
    assert solve(rosen, [-1.2, 1], {"initial_radius": 1e-25}, **exact).success


def test_time_is_checked_between_products(monkeypatch):
    products = []
    monkeypatch.setattr(time, "monotonic", lambda: float(len(products)))
    scales = np.geomspace(1, 1e8, 500)

    def hessp(x, v):
        products.append(1)
        return scales * v

    result = solve(lambda x: scales @ x**2 / 2, 1 / scales, {"maxtime": 30}, jac=lambda x: scales * x, hessp=hessp)
    assert result.status == st.Status.MAXTIME and len(products) <= 32


@pytest.mark.parametrize("bounds", [None, [(-2, 2), (None, 2)], [(-2, 0.5), (None, 2)]])
def test_a_narrow_curved_valley_is_crossed_by_leaps(bounds):
    lower, upper = np.array(bounds or [(None, None)] * 2, float).T

    def fun(x):
        assert not np.any((x < lower) | (x > upper))
        return float(1e8 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)

    problem = st.trace(lambda x: 1e8 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, np.zeros(2))
    given = {"jac": problem.gradient, "hess": lambda x: problem.hessian(x).toarray(), "bounds": bounds}
    result = st.minimize(fun, [-1.2, 1], **given)
    expected = [0.5, 0.25] if upper[0] < 1 else [1, 1]
    assert result.success and np.allclose(result.x, expected, atol=1e-5) and result.nhev < 500
    assert np.all(np.diff(result.history["fun"]) <= 1e-14) and result.fun == fun(result.x)
    for limit in range(70, 130, 7):  # a budget that runs out in the middle of a leap
        cut = st.minimize(fun, [-1.2, 1], **given, options={"maxfev": limit})
        assert cut.nfev <= limit and cut.fun == fun(cut.x) == cut.history["fun"][-1]
        assert np.allclose(cut.jac, problem.gradient(cut.x))


def test_a_valley_that_runs_to_infinity_is_no_success():
    def beale(x):
        return np.sum((np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))) ** 2)

    for start in (10.0, 100.0):
        result = st.minimize(beale, [start, start], method="classical")
        assert not result.success or result.optimality <= 1e-4
