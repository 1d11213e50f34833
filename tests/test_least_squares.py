"""least_squares against SciPy and against known answers."""

import math
import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import strtr_nb as st
from strtr_nb.bench.least_squares import CASES, count_solved
from strtr_nb.problems import mgh

T = np.linspace(0, 4, 25)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.03, T.size) + 2 * (np.arange(T.size) % 9 == 4)
START, TIGHT = [1.0, 1.0, 0.0], dict(ftol=1e-15, xtol=1e-15, gtol=1e-15)


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2] - Y


def decay_jacobian(x):
    return np.column_stack([np.exp(-x[1] * T), -T * x[0] * np.exp(-x[1] * T), np.ones(T.size)])


def opaque(fun):
    """The same function, but one that cannot be traced."""
    return lambda x: fun(np.frombuffer(x.tobytes()))


SOURCES = {
    "traced": (decay, {}),
    "fallback": (opaque(decay), {}),
    "3-point": (decay, {"jac": "3-point"}),
    "cs": (decay, {"jac": "cs"}),
    "diff_step": (decay, {"diff_step": 1e-6}),
    "dense": (decay, {"jac": decay_jacobian}),
    "sparse": (decay, {"jac": lambda x: sparse.coo_matrix(decay_jacobian(x)), "tr_solver": "lsmr"}),
    "operator": (decay, {"jac": lambda x: aslinearoperator(decay_jacobian(x))}),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), ([0, 0, 0], [2, 5, 0.45])])
def test_agrees_with_scipy(source, loss, bounds):
    (fun, arguments), shared = SOURCES[source], dict(bounds=bounds, loss=loss, f_scale=0.2)
    ours = st.least_squares(fun, START, **arguments, **shared)
    theirs = scipy.optimize.least_squares(decay, ours.x + 1e-3 * (0.3 - ours.x), decay_jacobian, **shared, **TIGHT)
    assert ours.success and ours.status > 0 and (ours.path == "traced") == (source == "traced")
    for field in ("x", "cost", "fun", "grad", "active_mask"):
        assert np.allclose(ours[field], theirs[field], atol=1e-5), field
    assert np.allclose(ours.jac @ np.eye(3), theirs.jac, atol=1e-3) and ours.nit < 60


@pytest.mark.parametrize("name", mgh.PROBLEMS)
@pytest.mark.parametrize("jac", [None, "2-point"])
def test_classic_problems_without_a_jacobian(name, jac):
    problem = mgh.PROBLEMS[name]
    result = st.least_squares(problem.residuals, problem.x0, jac)
    assert result.success and problem.solved(result.x)


def test_solves_as_many_as_scipy_from_far_starts():
    ours = sum(count_solved(st.least_squares, factor, max_nfev=300) for factor in (10, 100))
    assert ours >= sum(count_solved(scipy.optimize.least_squares, factor, max_nfev=300) for factor in (10, 100))


@pytest.mark.parametrize("jac", [None, "2-point"])
@pytest.mark.parametrize("size, units", [(1e-9, 1), (1e9, 1), (1, [1e9, 1e-6, 1]), (1e-6, [1e-9, 1e6, 1e3])])
def test_units_do_not_matter(jac, size, units):
    units = np.array(units)
    result = st.least_squares(lambda x: size * decay(x / units), np.array([1, 1, 0.1]) * units, jac)
    assert result.success and np.allclose(result.x / units, st.least_squares(decay, START).x, atol=1e-5)


@pytest.mark.parametrize("solver", ["exact", "lsmr"])
def test_badly_scaled_linear_problem_from_zero(solver):
    rng = np.random.default_rng(0)
    A, b, units = rng.normal(size=(20, 5)), rng.normal(size=20), np.geomspace(1e-10, 1e10, 5)
    result = st.least_squares(lambda x: A @ (x / units) - b, np.zeros(5), tr_solver=solver)
    assert result.success and np.allclose(result.x / units, np.linalg.lstsq(A, b)[0])


@pytest.mark.parametrize("solver", ["exact", "lsmr"])
def test_rank_deficient_and_underdetermined(solver):
    twin = st.least_squares(lambda x: (x[0] + x[1]) * T - Y, [0.0, 0.0, 7.0], tr_solver=solver)
    assert twin.success and np.isclose(twin.x[:2].sum(), T @ Y / (T @ T)) and twin.x[2] == 7
    sphere = st.least_squares(lambda x: x @ x - 1, np.arange(1.0, 6), tr_solver=solver)
    assert sphere.success and sphere.cost < 1e-16
    chain = st.least_squares(
        lambda x: x[1:] ** 3 + x[1:] - x[:-1] - 1, np.zeros(3000)[: 3000 if solver == "lsmr" else 50]
    )
    assert chain.success and chain.cost < 1e-14


@pytest.mark.parametrize("jac", [None, "2-point"])
def test_leaves_saddles(jac):
    assert st.least_squares(lambda x: x**2 - 1, [0.0], jac).cost < 1e-16
    assert st.least_squares(lambda x: x**2 - 1, [0.0], jac, bounds=(0, 9)).cost < 1e-16
    y = np.exp(-T) + np.exp(-5 * T)
    rates = st.least_squares(lambda x: np.exp(-x[0] * T) + np.exp(-x[1] * T) - y, [2.0, 2.0], jac)
    assert rates.success and np.allclose(np.sort(rates.x), [1, 5])


@pytest.mark.parametrize("name", CASES)
def test_sparse_problems_are_solved_to_a_small_gradient(name):
    case = CASES[name](900)
    result = st.least_squares(case.residuals, case.x0, **case.settings)
    given = st.least_squares(case.residuals, case.x0, case.jacobian, **case.settings)
    assert result.success and given.success and sparse.issparse(result.jac)
    assert result.optimality <= 1e-6 and np.isclose(result.cost, given.cost, rtol=1e-4)


def test_a_pattern_makes_differences_cheap_and_a_wrong_one_is_named():
    case = CASES["spikes"](400)
    pattern = case.jacobian(case.x0)
    result = st.least_squares(opaque(case.residuals), case.x0, jac_sparsity=pattern)
    assert (
        result.success
        and result.nfev < 400
        and np.allclose(result.x, st.least_squares(case.residuals, case.x0).x, atol=1e-5)
    )
    wrong = st.least_squares(decay, START, "2-point", jac_sparsity=np.tril(np.ones((25, 3)), -5))
    assert wrong.ending == st.Status.WRONG_GRADIENT and "jac_sparsity" in wrong.message


def test_a_wide_residual_does_not_fill_the_matrix():
    y = np.random.default_rng(0).random(20_000)
    result = st.least_squares(lambda x: np.concatenate([np.exp(x) - 1 - y, [np.sum(x) - 7500]]), np.zeros(y.size))
    assert result.success and result.optimality < 1e-5


def test_never_evaluates_outside_the_bounds():
    def guarded(x):
        assert x[0] >= 0 and x[1] == 2 and x[2] <= 1
        return [math.sqrt(x[0]) - 0.1, x[1] - 5, x[2] - 3, x[0] + 1e-3]

    for arguments in ({}, {"jac": "3-point"}, {"jac_sparsity": np.ones((4, 3))}):
        result = st.least_squares(guarded, [4, 0, 7], bounds=([0, 2, -np.inf], [np.inf, 2, 1]), **arguments)
        assert result.success and result.x[2] == 1 and result.active_mask[2] == 1 and 0.009 < result.x[0] < 0.01
    assert st.least_squares(decay, START, bounds=(1, 1)).success


def test_nan_at_a_trial_point_is_a_rejected_step():
    result = st.least_squares(lambda x: np.log(x) + 8, [5.0], options={"initial_radius": 100})
    assert result.success and np.isclose(result.x[0], np.exp(-8))


def test_untidy_functions_and_inputs():
    buffer, x0 = np.empty(25), np.array([1, 1, 0])

    def untidy(x, scale, *, shift):
        buffer[:] = scale * decay(x) + shift
        x[:] = 0
        return buffer

    result = st.least_squares(untidy, x0, args=(2.0,), kwargs={"shift": 0.0})
    assert result.success and np.allclose(result.x, st.least_squares(decay, START).x) and x0.tolist() == [1, 1, 0]
    assert np.isclose(st.least_squares(lambda x: x**2 - 2, np.float32(1)).x[0], 2**0.5)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).x, result.x)


def test_a_function_that_changes_after_tracing_is_noticed():
    calls = []

    def drifting(x):
        calls.append(1)
        return x - (1.0 if len(calls) < 3 else 2.0)

    result = st.least_squares(drifting, [0.0])
    assert result.path == "black box" and np.isclose(result.x[0], 2)


def test_tolerances():
    full = st.least_squares(decay, START)
    for status, name in enumerate(("gtol", "ftol", "xtol"), start=1):
        loose = st.least_squares(decay, START, **{name: 1e-2})
        assert loose.status == status and loose.nit < full.nit and loose.cost < 1.02 * full.cost
    assert st.least_squares(decay, START, **TIGHT).success
    assert not st.least_squares(decay, START, gtol=1e-30).success


@pytest.mark.parametrize("tolerances", [{}, {"ftol": 1e-8, "xtol": 1e-8}])
def test_failures_are_not_successes(tolerances):
    kink = st.least_squares(lambda x: 1 + np.abs(x - 0.3), [2.0], lambda x: np.copysign(1, x - 0.3), **tolerances)
    assert kink.ending == st.Status.STALLED and kink.status < 0
    for factor in ([-1, -1, -1], [1, 0, 1]):
        wrong = st.least_squares(decay, START, lambda x, c=factor: decay_jacobian(x) * c, **tolerances)
        assert wrong.ending == st.Status.WRONG_GRADIENT
    assert (
        st.least_squares(decay, START, lambda x: np.nan * decay_jacobian(x), **tolerances).ending == st.Status.NONFINITE
    )


@pytest.mark.parametrize("jac", [None, "2-point"])
@pytest.mark.parametrize("budget", [1, 3, 6])
def test_evaluation_budget(jac, budget):
    result = st.least_squares(decay, START, jac, max_nfev=budget)
    assert result.status == 0 and not result.success and result.nfev <= budget
    assert np.allclose(result.fun, decay(result.x)) and np.isclose(result.cost, result.fun @ result.fun / 2)


def test_callbacks_interrupts_and_warm_starts():
    def stop(intermediate_result):
        assert np.isclose(intermediate_result.cost, np.sum(intermediate_result.fun**2) / 2)
        if intermediate_result.nit == 2:
            raise StopIteration

    part = st.least_squares(decay, START, callback=stop)
    assert part.status == -2 and part.nit == 2
    assert st.least_squares(decay, START, options={"warm_start": part}).nit < st.least_squares(decay, START).nit

    def interrupt(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        st.least_squares(decay, START, callback=interrupt)
    assert caught.value.result.cost < np.sum(decay(START) ** 2) / 2 and caught.value.result.fun.shape == (25,)


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({"x0": [np.nan, 1, 1]}, "x0"),
        ({"x0": [[1, 1], [1]]}, "x0"),
        ({"x0": [1j, 1, 1]}, "x0"),
        ({"bounds": (1, 0)}, "crossed"),
        ({"bounds": ([0, 0], [1, 1])}, "2 variables"),
        ({"bounds": [(0, 1)] * 3}, "pair"),
        ({"fun": lambda x: np.outer(x, x)}, "vector"),
        ({"fun": lambda x: np.log(x)}, "not finite"),
        ({"jac": lambda x: decay_jacobian(x).T}, "shape"),
        ({"jac": "4-point"}, "jac"),
        ({"loss": "l1"}, "loss"),
        ({"loss": lambda z: z}, r"\(3, 25\)"),
        ({"f_scale": 0}, "f_scale"),
        ({"x_scale": [1, 0, 1]}, "x_scale"),
        ({"jac_sparsity": np.ones((3, 3))}, "jac_sparsity"),
        ({"options": {"maxitr": 3}}, "maxiter"),
        ({"method": "newton"}, "method"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        st.least_squares(**{"fun": decay, "x0": START, **arguments})


@pytest.mark.parametrize("pairs", [1, 500])
def test_large_residuals_converge_quickly(pairs):
    x0 = np.repeat([0.5, -2.0], pairs) + np.random.default_rng(0).uniform(-0.3, 0.3, 2 * pairs)
    result = st.least_squares(lambda x: mgh.freudenstein_roth(x.reshape(2, -1)).ravel(), x0)
    assert result.success and result.nit < 40 and np.isclose(2 * result.cost / pairs, 48.9842, rtol=1e-5)


def test_noisy_residuals():
    noisy = st.least_squares(opaque(lambda x: decay(x).astype(np.float32)), START)
    assert noisy.success and np.allclose(noisy.x, st.least_squares(decay, START).x, atol=1e-2)


@pytest.mark.parametrize("rounded", [lambda f: f.astype(np.float32), lambda f: f.round(4)])
def test_exact_data_and_a_model_that_rounds(rounded):
    t = np.linspace(0, 10, 30)
    result = st.least_squares(
        opaque(lambda x: rounded(x[0] * np.exp(-x[1] * t) + x[2]) - (2 * np.exp(-0.5 * t) + 1)), [1.0, 1.0, 0.0]
    )
    assert result.success and result.status > 0 and np.allclose(result.x, [2, 0.5, 1], rtol=1e-3)


def test_a_fit_of_a_differential_equation_stops_at_its_noise():
    def infected(p):
        def rates(t, u):
            return -p[0] * u[0] * u[1] / 1e3, p[0] * u[0] * u[1] / 1e3 - p[1] * u[1]

        return scipy.integrate.solve_ivp(rates, (0, 10), [995, 5], t_eval=np.linspace(0, 10, 30)).y[1]

    y = infected([2, 0.4]) + np.random.default_rng(0).normal(0, 5, 30)
    ours, peer = (
        solve(lambda p: infected(p) - y, [1.5, 0.5]) for solve in (st.least_squares, scipy.optimize.least_squares)
    )
    assert ours.success and np.allclose(ours.x, peer.x, rtol=1e-5) and ours.nfev < 120


def test_a_valley_to_infinity_is_followed_until_the_gradient_has_cancelled():
    result = st.least_squares(mgh.beale, [10.0, 10.0], max_nfev=600)
    assert not result.success or np.all(abs(result.grad) <= 1e-6 + 1e-7 * abs(result.jac).T @ abs(result.fun))


@pytest.mark.parametrize("settings", [{"verbose": 1}, {"verbose": 2}, {"verbose": 1, "options": {"progress": True}}])
def test_the_result_is_printed_once_as_it_is_returned(settings, capsys):
    result = st.least_squares(decay, START, **settings)
    shown = capsys.readouterr().out
    assert repr(result) in shown and shown.count("success:") == 1


TIES = {
    "ramp": (lambda x: np.maximum(0, x) - 1, 1.0),
    "mask": (lambda x: np.where(x > 0, x, 0) - 2, 2.0),
    "left side": (lambda x: np.where(x < 0, x, 0) + 2, -2.0),
    "clip": (lambda x: np.clip(x, 0, 5) - 3, 3.0),
    "removable singularity": (lambda x: np.where(x == 0, 1, np.expm1(x) / x) - 2, 1.256431),
    "cube": (lambda x: x**3 + 1, -1.0),
}


@pytest.mark.parametrize("n, traced", [(1, True), (3, False), (60, True), (600, True)])
@pytest.mark.parametrize("name", TIES)
def test_a_tie_or_a_flat_start_is_not_an_answer(name, n, traced):
    fun, answer = TIES[name]
    result = st.least_squares(fun, np.zeros(n), options={"trace": traced})
    assert result.success and np.allclose(result.x, answer, atol=1e-5)


@pytest.mark.parametrize("n", [2, 400])
def test_a_trace_that_agrees_only_at_the_start(n):
    result = st.least_squares(lambda x: x * (not hasattr(x, "tape")) - 1, np.zeros(n))
    assert result.success and result.path == "black box" and np.allclose(result.x, 1)


@pytest.mark.parametrize("settings", [{}, {"max_nfev": 2}, {"options": {"maxiter": 0}}])
def test_no_stand_in_is_left_behind(settings):
    class Model:
        def residuals(self, x):
            self.weights, self.prediction = x, np.exp(x)
            return self.prediction - 2

    model, seen = Model(), []
    st.least_squares(model.residuals, np.ones(2), callback=lambda x: seen.append(type(model.weights)), **settings)
    assert {type(model.weights), type(model.prediction), *seen} == {np.ndarray}


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("weight", [1.0, 1e16])
@pytest.mark.parametrize("tolerances", [{}, {"xtol": 1e-8}])
def test_units_down_to_1e_minus_15(trace, weight, tolerances):
    w, truth = np.linspace(6540, 6590, 120), np.array([4e-15, 6563.0, 2.5, 1e-15])

    def line(p):
        return p[0] * np.exp(-0.5 * ((w - p[1]) / p[2]) ** 2) + p[3]

    seen, units = line(truth) + 1e-16 * np.random.default_rng(0).normal(size=120), np.array([1e-15, 1, 1, 1e-15])
    want = scipy.optimize.least_squares(lambda p: 1e15 * (line(p * units) - seen), truth / units, **TIGHT).x * units
    start = [3e-15, 6561, 4, 5e-16]
    result = st.least_squares(lambda p: weight * (line(p) - seen), start, options={"trace": trace}, **tolerances)
    assert result.success and np.allclose(result.x, want, rtol=1e-4, atol=0)
    root = st.least_squares(lambda x: weight * (x**2 / 1e-15 - 4e-15), [1e-15], options={"trace": trace}, **tolerances)
    assert root.success and np.isclose(root.x[0], 2e-15, rtol=1e-6, atol=0)


def test_arguments_without_effect_are_listed():
    idle = dict(f_scale=2.0, diff_step=1e-6, tr_options={"regularize": False}, jac_sparsity=np.ones((25, 3)), workers=2)
    result = st.least_squares(decay, START, decay_jacobian, **idle)
    assert result.success and result.unused_options == list(idle) and "tr_options" in result.message
    assert "unused_options" not in st.least_squares(opaque(decay), START, diff_step=1e-6, jac_sparsity=np.ones((25, 3)))


@pytest.mark.parametrize("n", [5, 400])
@pytest.mark.parametrize("side", [1, -1])
def test_a_tie_at_zero_in_tiny_units(n, side):
    result = st.least_squares(lambda x: np.maximum(0, side * x) - 1e-15, np.zeros(n))
    assert result.success and np.allclose(side * result.x, 1e-15, rtol=1e-6, atol=0)
