"""Small solves: which derivatives they get, what they cost in calls, and traces that are kept."""

import numpy as np
import pytest
from scipy import integrate, optimize
from scipy.spatial.distance import pdist

import strtr_nb as st
from strtr_nb.problems.mgh import PROBLEMS

BLACK = {"trace": False}


def shooting(u, start=2.0):
    state, cost = np.array([start, 0.0]), 0.0
    for torque in u:
        state = np.array([[1, 0.1], [0, 0.9]]) @ state + np.array([0, 0.1]) * torque
        cost += state @ state + 0.1 * torque**2
    return cost


@pytest.mark.parametrize("n", [15, 35, 60])
def test_a_recurrence_in_many_variables_gets_dense_derivatives(n):
    result = st.minimize(shooting, np.zeros(n), bounds=(-1, 1))
    assert result.success and result.path_reason == "the objective was traced" and result.nit < 10
    assert result.fun <= optimize.minimize(shooting, np.zeros(n), bounds=[(-1, 1)] * n).fun + 1e-9


@pytest.mark.parametrize("size, path", [(3, "traced"), (8, "black box")])
def test_a_long_elimination_is_left_to_lapack_unless_we_insist(size, path):
    def likelihood(p):
        K = np.exp(p[0]) * np.ones((size, size)) + np.exp(p[1]) * np.eye(size)
        return np.arange(size) @ np.linalg.solve(K, np.arange(size)) + np.linalg.slogdet(K)[1] + p @ p

    result = st.minimize(likelihood, [0, 0])
    insisted = st.minimize(likelihood, [0, 0], options={"trace": True})
    assert result.success and result.path == path and insisted.path == "traced"
    assert np.allclose(result.x, insisted.x, atol=1e-6)


def test_stand_ins_in_garbage_or_a_column_need_no_pass_over_all_objects(monkeypatch):
    monkeypatch.setattr("strtr_nb.tracing.start_values._mend_holders", lambda *_: pytest.fail("a full search"))
    table = pytest.importorskip("pandas").DataFrame({"x": np.arange(5.0), "y": 1 + 2 * np.arange(5.0)})

    def by_column(p):
        table["fit"] = p[0] + p[1] * table["x"]
        return ((table["fit"] - table["y"]) ** 2).mean()

    def by_ode(p):
        return (integrate.solve_ivp(lambda _, y: -p[0] * y, (0, 1), [1.0], rtol=1e-9).y[0, -1] - 0.5) ** 2

    assert np.allclose(st.minimize(by_column, [0, 0]).x, [1, 2], atol=1e-5) and table["fit"].dtype == float
    assert np.allclose(st.minimize(by_ode, [1.0]).x, np.log(2), atol=1e-4)


def test_a_constrained_black_box_takes_a_small_multiple_of_slsqps_calls():
    def fun(x):
        return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]

    rows = [{"type": "ineq", "fun": lambda x: np.prod(x) - 25}, {"type": "eq", "fun": lambda x: x @ x - 40}]
    call = dict(fun=fun, x0=[1, 5, 5, 1], bounds=[(1, 5)] * 4, constraints=rows)
    result = st.minimize(**call, options=BLACK)
    assert result.success and np.isclose(result.fun, 17.0140173) and result.nfev < 80


@pytest.mark.parametrize("bounds", [None, (-5, 5)])
def test_confirmed_differences_still_leave_a_constrained_saddle(bounds):
    plane = {"type": "eq", "fun": lambda x: x[2] - 1}
    result = st.minimize(
        lambda x: x[0] ** 2 + x[1] ** 2 + 3 * x[0] * x[1] + x[0] ** 4 + x[1] ** 4 + x[2] ** 2,
        [0, 0, 2],
        bounds=bounds,
        constraints=plane,
        options=BLACK,
    )
    assert result.success and np.isclose(result.fun, 0.875)


def test_a_variable_without_effect_starts_no_search():
    rows, means = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1], [1, 0, 0], [1, 0, 0]]), np.array([1, 0.3, 0.5])
    result = st.minimize(lambda x: np.log(np.exp(rows @ x).sum()) - means @ x, np.zeros(3), options=BLACK)
    assert result.success and np.allclose(result.x[1:], [-0.524869316, 0.487525860], atol=1e-6) and result.nfev < 200


def test_variables_that_act_only_together_are_not_taken_for_idle():
    result = st.minimize(lambda x: 1 + (x[0] - 1) ** 2 + (x[1] * x[2] - 1) ** 2, np.zeros(3), options=BLACK)
    assert result.success and np.isclose(result.fun, 1)


@pytest.mark.parametrize(
    "name, factor, options",
    [("beale", 10, {}), ("powell_badly_scaled", 10, {}), ("box_3d", 100, {}), ("box_3d", 100, BLACK)],
)
def test_far_starts_leave_plateaus_and_endless_valleys(name, factor, options):
    problem = PROBLEMS[name]
    result = st.minimize(lambda x: np.sum(problem.residuals(x) ** 2), problem.start(factor), options=options)
    assert result.success and problem.solved(result.x)


@pytest.mark.parametrize("steps, method", [(8, "nlptr"), (8, "auglag"), (300, None)])
def test_a_control_loop_traces_once(steps, method):
    traces = []

    def cost(z, target):
        traces.extend([0] * hasattr(z, "tape"))
        return np.sum((z[:steps] - target) ** 2) + 0.1 * np.sum(z[steps:] ** 2)

    def dynamics(z, state):
        traces.extend([1] * hasattr(z, "tape"))
        x = np.concatenate([[state], z[:steps]])
        return np.diff(x) - 0.1 * (z[steps:] - np.sin(x[:-1]))

    def plan(tick, cost, dynamics):
        rows = {"type": "eq", "fun": dynamics, "args": (1 + 0.1 * tick,)}
        target = np.full(steps, 0.1 * tick)
        return st.minimize(cost, np.zeros(2 * steps), (target,), method, bounds=(-2, 2), constraints=rows)

    marked = st.reusable(cost), st.reusable(dynamics)
    plans = [plan(tick, *marked) for tick in range(3)]
    assert all(each.success for each in plans) and traces.count(0) == 1 and traces.count(1) <= 2  # one on a copy
    assert np.allclose(plans[-1].x, plan(2, cost, dynamics).x, atol=1e-6)


def test_kept_elements_serve_the_structured_method_and_kinks_are_traced_afresh(caplog):
    smooth = st.reusable(lambda x, y: np.sum((x - y) ** 4) + np.sum(np.diff(x) ** 2))
    lasso = st.reusable(lambda x, y: np.sum((x - y) ** 2) + np.sum(np.abs(x)))
    for y in np.random.default_rng(0).normal(size=(2, 250)):
        kept, fresh = (st.minimize(f, 0 * y, (y,), "structured") for f in (smooth, smooth.__wrapped__))
        assert kept.success and np.isclose(kept.fun, fresh.fun) and kept.radii.size == fresh.radii.size
        assert not caplog.text
    assert np.allclose(st.minimize(lasso, 0 * y, (y,)).x, np.sign(y) * np.maximum(abs(y) - 0.5, 0), atol=1e-6)
    assert "may have kinks" in caplog.text


@pytest.mark.parametrize("seed", range(12))
def test_a_cluster_stays_together_when_one_pair_starts_too_close(seed):
    def energy(x):
        distances = pdist(x.reshape(-1, 3))
        return 4 * np.sum(distances**-12 - distances**-6)

    result = st.minimize(energy, 2 * np.random.default_rng(seed).random(3 * (4 + seed % 4)))
    assert result.success and pdist(result.x.reshape(-1, 3)).max() < 4


@pytest.mark.parametrize("seed", range(3))
def test_a_black_box_does_not_creep_along_a_kink_to_the_limit_on_steps(seed):
    rng = np.random.default_rng(seed)
    returns = rng.normal(0.001, 0.02, (250, 8)) + rng.normal(0, 0.01, (250, 1))
    budget = {"type": "eq", "fun": lambda w: w.sum() - 1}
    result = st.minimize(lambda w: -np.sort(returns @ w)[:25].mean(), np.ones(8) / 8, bounds=(0, 1), constraints=budget)
    assert result.status == st.Status.STALLED and result.nit < 1500
