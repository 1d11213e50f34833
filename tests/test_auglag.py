"""The augmented Lagrangian method against known answers, and against optimality conditions recomputed here."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, isotonic_regression, linprog

import strtr_nb as st
from strtr_nb.core.monitor import Monitor
from strtr_nb.model.constraints import Constraints
from strtr_nb.model.from_trace import trace_vector
from strtr_nb.model.functions import Objective
from strtr_nb.problems.constrained import PROBLEMS, catenary_energy
from strtr_nb.solvers.constrained.auglag import AuglagOptions, solve_auglag

Status = st.Status


def solve(fun, x0, constraints=(), bounds=None, **options):
    return st.minimize(fun, x0, method="auglag", bounds=bounds, constraints=constraints, options=options)


def eq(fun):
    return {"type": "eq", "fun": fun}


def ge(fun):
    return {"type": "ineq", "fun": fun}


def hs71(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


HS71 = (hs71, [1, 5, 5, 1], [ge(lambda x: np.prod(x) - 25), eq(lambda x: x @ x - 40)], Bounds(1, 5))
HS71_X = [1, 4.74299963, 3.82114998, 1.37940829]
circle, root = eq(lambda x: x @ x - 1), 0.5**0.5
KNOWN = {
    "hs71": (*HS71, HS71_X),
    "no constraints": (lambda x: np.sum((x - 2) ** 2), [0, 0], [], Bounds(0, 1), [1, 1]),
    "duplicated": (np.sum, [1, 0], [circle, circle, eq(lambda x: 2 * x @ x - 2)], None, [-root, -root]),
    "over-determined": (np.sum, [3, 0], [circle, eq(lambda x: [x[0] - 0.6, x[1] - 0.8])], None, [0.6, 0.8]),
    "zero gradient": (np.sum, [0, 0], [circle], None, [-root, -root]),
    "start at the maximum": (np.sum, [root, root], [circle], None, [-root, -root]),
    "saddle at a corner": (lambda x: -x[0] * x[1], [0, 0], [ge(lambda x: 2 - x.sum())], Bounds(0, np.inf), [1, 1]),
    "one feasible point": (np.sum, [1, 1], [ge(lambda x: [x[0] - 1, x[1] - 2, 3 - x.sum()])], None, [1, 2]),
    "inactive": (lambda x: np.sum((x - 0.1) ** 2), [3, 3], [ge(lambda x: 1 - x @ x)], None, [0.1, 0.1]),
    "range": (np.sum, [0.1, 0], NonlinearConstraint(lambda x: x @ x, 1, 4), None, [-2 * root, -2 * root]),
    "tiny objective": (lambda x: 1e-12 * hs71(x), *HS71[1:], HS71_X),
    "huge objective": (lambda x: 1e9 * hs71(x), *HS71[1:], HS71_X),
    "offset": (lambda x: 1e12 + hs71(x), *HS71[1:], HS71_X),
    "no objective": (lambda x: 0.0, [3, 1], [eq(lambda x: [x @ x - 2, x[0] - x[1]])], None, [1, 1]),
    "tiny constraint": (np.sum, [1, 0], [eq(lambda x: 1e-10 * (x @ x - 1))], None, [-root, -root]),
    "huge constraint": (np.sum, [1, 0], [eq(lambda x: 1e10 * (x @ x - 1))], None, [-root, -root]),
    "far start": (np.sum, [1e5, -3e4], [circle], None, [-root, -root]),
    "mixed units": (
        lambda x: x[0] / 1e6 + x[1] * 1e3,
        [1e6, 0],
        [eq(lambda x: (x[0] / 1e6) ** 2 + (1e3 * x[1]) ** 2 - 1)],
        None,
        [-1e6 * root, -1e-3 * root],
    ),
    "fixed": (np.sum, [0.6, 5], [circle], Bounds([0.6, 0], [0.6, 9]), [0.6, 0.8]),
    "all fixed": (np.sum, [0.6, 0.8], [circle], Bounds([0.6, 0.8], [0.6, 0.8]), [0.6, 0.8]),
    "falls outside": (lambda x: -np.exp(x[0] ** 2), [0.5], [ge(lambda x: [x[0], 3 - x[0]])], None, [3]),
    "nan outside": (lambda x: x @ np.log(x), [0.9, 1e-3, 5], [eq(lambda x: x.sum() - 1)], None, np.full(3, 1 / 3)),
}


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize("name", KNOWN)
def test_known_answers(name, traced):
    if not traced and name == "offset":
        pytest.skip("differences of values near 1e12 hold no digits")
    *problem, answer = KNOWN[name]
    with np.errstate(invalid="ignore"):
        result = solve(*problem, trace=traced)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, answer, rtol=1e-5, atol=1e-7)


def test_a_constraint_without_a_multiplier():
    result = solve(lambda x: x[0] + x[1] ** 2, [1.0, 1.0], eq(lambda x: x[0] ** 2))
    assert result.success and abs(result.x).max() < 1e-4
    discs = ge(lambda x: [1 - x @ x, 1 - (x[0] - 2) ** 2 - x[1] ** 2])
    result = solve(lambda x: np.sum((x - 1) ** 2), [0.0, 0.0], discs)
    assert result.success and np.allclose(result.x, [1, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("problem", "least"),
    [
        ((lambda x: x @ x, [3.0], [ge(lambda x: x - 1), ge(lambda x: -x)]), [0.5]),
        ((np.sum, [1.0, 2.0], eq(lambda x: x @ x + 1)), [0, 0]),
        ((np.sum, [0.0, 0.0], LinearConstraint([[1, 1]], 5, 5), Bounds(0, 1)), [1, 1]),
        ((np.sum, [0.0, 1.0], [ge(lambda x: 1 - x @ x), ge(lambda x: 1 - (x[0] - 4) ** 2 - x[1] ** 2)]), [2, 0]),
        ((lambda x: -x[1], [3.0, 0.0], [ge(lambda x: x[0] - 1), ge(lambda x: -x[0])]), [0.5]),
    ],
)
def test_infeasible(problem, least):
    result = solve(*problem)
    assert result.status == Status.INFEASIBLE and np.allclose(result.x[: len(least)], least, atol=1e-5)


@pytest.mark.parametrize(
    "problem",
    [
        (np.sum, [0.0, 0.0], eq(lambda x: x[0] - x[1])),
        (lambda x: -x @ x, [0.0, 0.0], eq(lambda x: x[0] - 2 * x[1])),
        (lambda x: -x[0], [0.0, 1.0], ge(lambda x: 1 - x[1] ** 2), Bounds(0, np.inf)),
        (lambda x: -x[1], [1.0, 1.0], ge(lambda x: x[1] - x[0] ** 2)),
        (lambda x: -x[0], [1.0, 1.0], eq(lambda x: x[0] * x[1] - 1)),
    ],
)
def test_unbounded(problem):
    assert solve(*problem).status == Status.UNBOUNDED


def test_other_endings():
    assert solve(*HS71, maxiter=2).status == Status.MAXITER
    assert (short := solve(*HS71, maxfev=6)).status == Status.MAXFEV and short.nfev <= 6
    assert solve(*HS71, maxtime=0).status == Status.MAXTIME
    assert solve(*HS71, warm_start=solve(*HS71, maxiter=3)).success
    with np.errstate(invalid="ignore"):
        assert solve(np.sum, [-1.0], eq(np.log)).status == Status.NONFINITE

    def stop(x):
        raise StopIteration

    assert st.minimize(hs71, HS71[1], method="auglag", constraints=HS71[2], callback=stop).status == Status.CALLBACK


def assert_optimal(result, fun, constraints, bounds, tolerance):
    assert result.success, result.message
    x, total, start = result.x, st.trace(fun, result.x).gradient(result.x), 0
    for constraint in constraints:
        linear = isinstance(constraint, LinearConstraint)
        c = constraint.A @ x if linear else constraint.fun(x)
        y, start = result.multipliers[start : start + np.size(c)], start + np.size(c)
        total += (constraint.A if linear else trace_vector(constraint.fun, x).jacobian(x)).T @ y
        assert np.all(c >= constraint.lb - 1e-8) and np.all(c <= constraint.ub + 1e-8)
        assert np.all((y <= 0) | (c >= constraint.ub - 1e-7)) and np.all((y >= 0) | (c <= constraint.lb + 1e-7))
    assert abs(np.clip(x - total, bounds.lb, bounds.ub) - x).max() < tolerance
    assert abs(total + result.bound_multipliers).max() < tolerance


@pytest.mark.parametrize("name", PROBLEMS)
def test_problem_library(name):
    problem = PROBLEMS[name](900)
    result = solve(problem.fun, problem.x0, problem.constraints, problem.bounds)
    tolerance = 1e-8 if name in ("oscillator", "chain", "boulder", "catenary", "plate") else 1e-6
    assert_optimal(result, problem.fun, problem.constraints, problem.bounds, tolerance)
    assert name not in ("chain", "catenary") or abs(result.fun - catenary_energy()) < 1e-4


def test_steps_do_not_multiply_on_a_finer_grid():
    results = [solve(p.fun, p.x0, p.constraints, p.bounds) for p in map(PROBLEMS["steering"], (1000, 50_000))]
    assert all(result.success for result in results) and results[1].nit <= results[0].nit + 3


def test_many_inequalities():
    n = 2000
    y = np.linspace(0, 1, n) + 0.2 * np.random.default_rng(0).normal(size=n)
    result = solve(lambda x: np.sum((x - y) ** 2), y, ge(np.diff))
    assert result.success and np.allclose(result.x, isotonic_regression(y).x, atol=1e-6)


@pytest.mark.parametrize(("m", "n", "density"), [(150, 400, 0.02), (30, 300, 1.0), (5, 2500, 1.0)])
def test_linear_programs(m, n, density):
    rng = np.random.default_rng(1)
    A, cost = sparse.random_array((m, n), density=density, rng=rng, format="csr"), rng.normal(size=n)
    b = A @ rng.random(n)
    result = solve(lambda x: cost @ x, np.zeros(n), LinearConstraint(A, b, b), Bounds(0, 1))
    assert result.success and np.isclose(result.fun, linprog(cost, A_eq=A, b_eq=b, bounds=(0, 1)).fun, rtol=1e-7)


def test_a_large_problem_that_cannot_be_traced():
    problem = PROBLEMS["oscillator"](600)
    traced = [trace_vector(each.fun, problem.x0) for each in problem.constraints]
    opaque = [NonlinearConstraint(each.values, 0, 0, each.jacobian) for each in traced]
    objective = st.trace(problem.fun, problem.x0)
    result = st.minimize(
        objective.value, problem.x0, jac=objective.gradient, bounds=problem.bounds, constraints=opaque, method="auglag"
    )
    exact = solve(problem.fun, problem.x0, problem.constraints, problem.bounds)
    assert result.success and result.path == "black box" and np.isclose(result.fun, exact.fun, rtol=1e-6)


def test_a_dense_constraint_and_a_nested_objective():
    d = np.linspace(1, 2, 3000)
    result = solve(lambda x: np.sum(d * x**2), np.ones(d.size), circle)
    assert result.success and np.isclose(result.fun, 1, atol=1e-6)
    result = solve(lambda x: np.log(np.sum(np.exp(x))), d, eq(np.sum))
    assert result.success and np.allclose(result.x, 0, atol=1e-4)


def test_a_slack_chain_from_a_straight_line():
    problem = PROBLEMS["chain"](2000)
    result = solve(problem.fun, problem.x0 * (np.arange(2002) < 1001), problem.constraints, problem.bounds)
    assert result.success and result.nit < 60 and abs(result.fun - catenary_energy()) < 1e-5


def test_a_free_final_time():
    """Full thrust and then full brake cover a unit distance in time 2. The time enters every constraint."""
    steps = 1000

    def motion(x):
        p, v, u, h = x[: steps + 1], x[steps + 1 : 2 * steps + 2], x[2 * steps + 2 : -1], x[-1] / steps
        return np.concatenate([np.diff(p) - h * v[:-1], np.diff(v) - h * u, [p[0], v[0], p[-1] - 1, v[-1]]])

    upper = np.r_[np.full(2 * steps + 2, np.inf), np.ones(steps), np.inf]
    x0 = np.r_[np.linspace(0, 1, steps + 1), np.ones(steps + 1), np.zeros(steps), 1]
    result = solve(lambda x: x[-1], x0, eq(motion), Bounds(np.r_[-upper[:-1], 0.1], upper))
    assert result.success and np.isclose(result.fun, 2, atol=1e-6)


def test_a_symmetry_does_not_make_convergence_linear():
    """Unit vectors pushed apart along the edges of a graph can all be turned together."""
    rng = np.random.default_rng(0)
    i, j = rng.integers(0, 60, (2, 300))
    result = solve(
        lambda x: np.sum(x.reshape(-1, 5)[i] * x.reshape(-1, 5)[j]),
        rng.normal(size=300),
        eq(lambda x: np.sum(x.reshape(-1, 5) ** 2, axis=1) - 1),
    )
    assert result.success and result.nit < 60


def test_an_ill_conditioned_feasible_problem_is_not_called_infeasible():
    cam = PROBLEMS["cam"](3000)
    result = solve(cam.fun, cam.x0, cam.constraints, cam.bounds)
    assert result.success and abs(result.fun + 4.2738) < 1e-4  # IPOPT's value


def test_the_message_names_the_conflict():
    rows = [ge(lambda x: 9 - x @ x), LinearConstraint([[0, 0, 1], [1, 1, 0]], [0, 3], [1, 4]), eq(lambda x: x[2] - 0.5)]
    result = solve(np.sum, np.zeros(3), rows, Bounds(-1, 1))
    assert result.status == Status.INFEASIBLE
    assert "conflict is in constraint 1 (row 1) and the bounds on variables 0, 1." in result.message


def test_infeasibility_is_not_claimed_without_a_converged_restoration():
    endings = {solve(np.sum, [1.0, 2.0], eq(lambda x: x @ x + 1), maxiter=k).status for k in (1, 3, 6)}
    assert endings == {Status.MAXITER}


@pytest.mark.parametrize("unit", [1e-9, 1e-15])
def test_a_chemical_equilibrium_in_small_units(unit):
    bound, energy = 3 - np.sqrt(3), np.array([0, 0, np.log(unit)])
    totals = eq(lambda n: np.array([n[0] + n[2] - 3 * unit, n[1] + n[2] - 2 * unit]))
    result = solve(lambda n: n @ (energy + np.log(n) - 1), [unit] * 3, totals, Bounds(1e-11 * unit, np.inf))
    assert result.success and np.allclose(result.x / unit, [3 - bound, 2 - bound, bound], rtol=1e-5)


def test_a_small_circle_from_a_start_of_ordinary_size():
    result = solve(np.sum, [1.0, 0.0], eq(lambda x: x @ x - 1e-14))
    assert result.success and np.allclose(result.x / 1e-7, -root, rtol=1e-5)


def quadratic_in_units(seed, unit, share, method):
    """A convex problem in which a `share` of the variables are in a tiny unit, from a start of ordinary size."""
    rng = np.random.default_rng(seed)
    m = rng.integers(1, 2 * (n := rng.integers(2, 9)))
    c, A, inside = 2 * rng.normal(size=n), rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.6), rng.random(n)
    b, x0, u = A @ inside + rng.random(m), rng.random(n), np.where(rng.random(n) < share, unit, 1.0)
    ball = NonlinearConstraint(lambda x: np.sum((x / u - inside) ** 2), -np.inf, 1)
    rows = [LinearConstraint(A / u, -np.inf, b), ball][: 1 + (seed % 4 == 2)]
    return st.minimize(lambda x: np.sum((x / u - c) ** 2), x0, method=method, constraints=rows)


@pytest.mark.parametrize("method", ["auglag", "nlptr"])
@pytest.mark.parametrize("seed", [2, 6, 10, 12, 38])
def test_tiny_variables_from_a_start_of_ordinary_size(seed, method):
    least = quadratic_in_units(seed, 1.0, 1.0, method).fun
    result = quadratic_in_units(seed, 1e-9, 1.0, method)
    assert result.success and np.isclose(result.fun, least, rtol=1e-5)
    for unit in (1e-9, 1e-12):
        mixed = quadratic_in_units(seed, unit, 0.5, method)
        assert not mixed.success or np.isclose(mixed.fun, least, rtol=1e-5)


def test_a_failed_escape_is_no_success():
    """The Hessian that is given claims a negative curvature, along which the function does not fall."""
    x, monitor = np.zeros(2), Monitor(options := AuglagOptions())
    objective = Objective(lambda x: x @ x, x, lambda x: 2 * x, lambda x: -np.eye(2), monitor=monitor)
    rows = Constraints(LinearConstraint([[1, 0]], 0, 0), x)
    result = solve_auglag(objective, rows, x, st.Box().sized(2), options, monitor)
    assert result.status == Status.STALLED and "negative curvature" in result.message


def test_warm_starts_as_in_model_predictive_control():
    problem = PROBLEMS["oscillator"](600)
    result = solve(problem.fun, problem.x0, problem.constraints, problem.bounds)
    for position in (0.99, 0.97, 0.96):
        problem.bounds.lb[0] = problem.bounds.ub[0] = position
        cold = solve(problem.fun, problem.x0, problem.constraints, problem.bounds)
        result = solve(problem.fun, problem.x0, problem.constraints, problem.bounds, warm_start=result)
        assert result.success and result.nit <= 7 < cold.nit and np.isclose(result.fun, cold.fun, rtol=1e-8)


@pytest.mark.parametrize(("m", "n", "density"), [(600, 1000, 0.005), (80, 1000, 1.0)])
def test_a_lasso_with_slack_variables(m, n, density):
    rng = np.random.default_rng(0)
    A = sparse.random_array((m, n), density=density, rng=rng, data_sampler=rng.standard_normal, format="csr")
    b = A @ (rng.normal(size=n) * (rng.random(n) < 0.02)) + 0.1 * rng.normal(size=m)
    weight, eye = 0.1 * abs(A.T @ b).max(), sparse.eye_array(n)
    slacks = LinearConstraint(sparse.block_array([[eye, eye], [-eye, eye]]), 0, np.inf)
    result = solve(lambda x: np.sum((A @ x[:n] - b) ** 2) / 2 + weight * np.sum(x[n:]), np.zeros(2 * n), slacks)
    x, g = result.x[:n], A.T @ (A @ result.x[:n] - b)
    assert result.success and result.nit < 30 and np.allclose(abs(x), result.x[n:], rtol=0, atol=1e-10)
    assert np.allclose(x, np.sign(x - g) * np.maximum(abs(x - g) - weight, 0), rtol=0, atol=1e-7)


@pytest.mark.parametrize("unit", [1e12, 1e15])
def test_huge_variables_from_a_start_at_zero_are_neither_infeasible_nor_unbounded(unit):
    ball = NonlinearConstraint(lambda x: np.sum((x / unit - 2) ** 2), -np.inf, 1)
    result = st.minimize(lambda x: np.sum(x / unit), np.zeros(3), method="auglag", constraints=ball)
    assert result.success and np.isclose(result.fun, 6 - np.sqrt(3))
    plane = LinearConstraint(np.ones(3), 5 * unit, np.inf)
    result = st.minimize(lambda x: np.sum((x / unit - 1) ** 2), np.zeros(3), method="auglag", constraints=plane)
    assert result.success and np.isclose(result.fun, 4 / 3)


def test_the_default_checks_a_local_verdict_of_infeasibility_with_the_other_method(monkeypatch):
    def gives_up(objective, constraints, x0, box, options, monitor):
        monitor.start(x0, 0.0, 1.0, 1.0, jac=np.ones(2), multipliers=np.zeros(1))
        return monitor.result(Status.INFEASIBLE, x0, 0.0, np.ones(2), 1.0, constr_violation=1.0)

    monkeypatch.setattr("strtr_nb.solvers.nlptr.driver.solve_nlptr", gives_up)
    result = st.minimize(np.sum, [1.0, 0.0], constraints=eq(lambda x: x @ x - 2))
    assert result.success and result.method == "auglag" and np.allclose(result.x, -1)
    assert st.minimize(np.sum, [1.0, 0.0], constraints=eq(lambda x: x @ x + 2)).status == Status.INFEASIBLE


@pytest.mark.parametrize("n", [120, 350])
def test_an_overloaded_grid_is_shown_to_be_infeasible_in_few_steps(n):
    grid = PROBLEMS["power_flow"](n)
    buses = round(np.sqrt(n / 2.4)) ** 2
    grid.bounds.ub[2 * buses : 2 * buses + buses // 5] *= 0.2
    result = st.minimize(grid.fun, grid.x0, bounds=grid.bounds, constraints=grid.constraints)
    assert result.status == Status.INFEASIBLE and result.nit < 300
    assert "constraint 0" in result.message and "the bounds on variables" in result.message


def test_a_fit_with_a_slack_for_each_point_goes_to_the_barrier():
    t = np.linspace(0, 5, 130)
    y = 1 - 0.3 * t + np.random.default_rng(0).laplace(0, 0.1, t.size)
    result = st.minimize(lambda p: np.abs(p[0] + p[1] * t - y).sum(), [0.0, 0.0])
    dual = linprog(-y, A_eq=[1 + 0 * t, t], b_eq=[0, 0], bounds=(-1, 1))
    assert result.success and result.method == "auglag" and np.isclose(result.fun, -dual.fun)


def test_rounding_in_ill_conditioned_constraints_is_no_lower_point():
    cam = PROBLEMS["cam"](3000)
    result = st.minimize(cam.fun, cam.x0, bounds=cam.bounds, constraints=cam.constraints)
    violations = result.history["constr_violation"]
    assert result.success and violations[np.argmax(violations < 1e-9) :].max() < 1e-3  # it did not start again
