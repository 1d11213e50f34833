"""Calls written for `scipy.optimize.minimize` keep their meaning."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import BFGS, SR1, Bounds, LinearConstraint, NonlinearConstraint
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import strtr_nb as st

X0 = np.array([1.3, 0.7, 0.8, 1.9, 1.2])


def solved(result, answer=1.0, tol=1e-5):
    assert result.success and result.status == 0, result
    np.testing.assert_allclose(result.x, answer, atol=tol, rtol=0)
    return result


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, *args):
        self.calls += 1
        return self.function(*args)


@pytest.mark.parametrize(
    "method, options",
    [
        ("Nelder-Mead", {"xatol": 1e-8, "fatol": 1e-8, "adaptive": True, "maxfev": 5000}),
        ("Powell", {"xtol": 1e-8, "ftol": 1e-8}),
        ("CG", {"gtol": 1e-7, "norm": np.inf}),
        ("BFGS", {"gtol": 1e-7, "eps": 1e-7, "maxiter": 1e3}),
        ("Newton-CG", {"xtol": 1e-8}),
        ("L-BFGS-B", {"ftol": 1e-15, "maxcor": 20, "maxfun": 15000, "maxls": 40, "iprint": -1, "disp": None}),
        ("TNC", {"maxfun": 5000, "ftol": -1}),
        ("COBYLA", {"rhobeg": 0.5, "tol": 1e-8, "catol": 1e-6}),
        ("COBYQA", {"final_tr_radius": 1e-8, "feasibility_tol": 1e-8}),
        ("SLSQP", {"ftol": 1e-20, "finite_diff_rel_step": 1e-7}),
        ("trust-constr", {"verbose": 0, "xtol": 1e-10, "initial_tr_radius": 2.0}),
        ("dogleg", {"initial_trust_radius": 0.5}),
        ("trust-ncg", {"eta": 0.1}),
        ("trust-exact", {"gtol": 1e-8}),
        ("trust-krylov", {"inexact": False}),
        (None, {"ftol": 1e-10, "maxfun": 5000}),
    ],
)
@pytest.mark.parametrize("trace", [None, False])
def test_method_names_and_their_options(method, options, trace):
    options = {**options, "trace": trace}
    before = dict(options)
    solved(st.minimize(rosen_plain, X0, method=method, options=options))
    assert options == before


def rosen_plain(x, a=100.0, b=0.0):
    return sum(a * (x[1:] - x[:-1] ** 2.0) ** 2.0 + (1 - x[:-1]) ** 2.0) + b


def test_options_without_meaning_are_named():
    result = st.minimize(rosen, X0, method="L-BFGS-B", options={"maxls": 3})
    assert result.unused_options == ["maxls"] and "maxls" in result.message
    with pytest.raises(ValueError, match="unknown option 'maxls'"):
        st.minimize(rosen, X0, method="BFGS", options={"maxls": 3})


def test_the_step_of_the_differences_can_be_set():
    points = []
    st.minimize(lambda x: points.append(x[0]) or x[0] ** 2, [4.0], method="BFGS", options={"eps": 0.125})
    assert 4.125 in points


def test_fields_of_particular_methods():
    result = st.minimize(rosen, X0, method="BFGS", options={"return_all": True})
    np.testing.assert_allclose(result.hess_inv @ rosen_hess(np.ones(5)), np.eye(5), atol=1e-3)
    assert len(result.allvecs) == result.nit + 1 and np.array_equal(result.allvecs[0], X0)
    assert st.minimize(rosen, X0, method="L-BFGS-B").hess_inv.todense().shape == (5, 5)
    assert isinstance(result, optimize.OptimizeResult) and type(result.fun) is float and result.success is True


HESSIANS = {
    "array": {"hess": rosen_hess},
    "list": {"hess": lambda x: rosen_hess(x).tolist()},
    "sparse": {"hess": lambda x: sparse.csc_matrix(rosen_hess(x))},
    "operator": {"hess": lambda x: aslinearoperator(rosen_hess(x))},
    "hessp": {"hessp": rosen_hess_prod},
    "BFGS": {"hess": BFGS()},
    "SR1": {"hess": SR1()},
    "2-point": {"hess": "2-point"},
    "3-point": {"hess": "3-point"},
    "none": {},
}


@pytest.mark.parametrize("form", HESSIANS)
@pytest.mark.parametrize("method", ["classical", "structured", "nlptr", "auglag"])
def test_forms_of_the_hessian(form, method):
    given = {name: Counted(value) if callable(value) else value for name, value in HESSIANS[form].items()}
    jac = Counted(rosen_der)
    constraints = LinearConstraint([[1, 1, 0, 0, 0]], 2, 2) if method in ("nlptr", "auglag") else ()
    result = solved(st.minimize(rosen, X0, method=method, jac=jac, constraints=constraints, **given))
    assert jac.calls >= result.nit and all(getattr(value, "calls", 1) for value in given.values())


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs"])
def test_forms_of_the_gradient(jac):
    result = solved(st.minimize(rosen_plain, X0, jac=jac, bounds=(0, 3)))
    assert result.path == ("black box" if jac else "traced")


@pytest.mark.parametrize("trace", [None, False])
def test_args_reach_every_function(trace):
    options = {"trace": trace}
    shifted = lambda x, c: rosen_plain(x - c)  # noqa: E731
    jac, hess = lambda x, c: rosen_der(x - c), lambda x, c: rosen_hess(x - c)
    solved(st.minimize(shifted, X0, args=0.5, options=options), 1.5)
    solved(st.minimize(shifted, X0, np.full(5, 0.5), options=options), 1.5)
    solved(st.minimize(shifted, X0, (0.5,), jac=jac, hess=hess, options=options), 1.5)
    solved(st.minimize(shifted, X0, (0.5,), hess=hess, options=options), 1.5)
    solved(st.minimize(shifted, X0, (0.5,), hessp=lambda x, v, c: hess(x, c) @ v, options=options), 1.5)
    solved(st.minimize(lambda x, c: (shifted(x, c), jac(x, c)), X0, (0.5,), jac=True, options=options), 1.5)


@pytest.mark.parametrize("jac", [None, True, rosen_der])
def test_nfev_counts_every_call_of_a_black_box(jac):
    def opaque(x):
        return rosen(np.frombuffer(x.tobytes()))

    fun = Counted(lambda x: (opaque(x), rosen_der(x)) if jac is True else opaque(x))
    assert solved(st.minimize(fun, X0, jac=jac)).nfev == fun.calls


@pytest.mark.parametrize(
    "x0", [[3, 4], (3, 4), np.array([3, 4]), np.float32([3, 4]), np.array([True, False]), range(2)]
)
@pytest.mark.parametrize("trace", [None, False])
def test_forms_of_the_start(x0, trace):
    result = solved(st.minimize(lambda x: np.sum((x - 0.1) ** 2), x0, options={"trace": trace}), 0.1, 1e-7)
    assert result.x.dtype == np.float64


@pytest.mark.parametrize("x0", [3, 3.0, np.float32(3), np.array(3.0), [3]])
def test_one_variable(x0):
    assert solved(st.minimize(lambda x: (x - 0.1) ** 2, x0), 0.1).x.shape == (1,)
    solved(st.minimize(lambda x: (x - 0.1) ** 2, x0, jac=lambda x: 2 * (x[0] - 0.1), hess=lambda x: 2), 0.1)


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, None), (None, 0.5), (None, None)],
        ((0, np.inf), (-np.inf, 0.5), (None, None)),
        np.array([[0, 9], [-9, 0.5], [-9, 9]]),
        [(np.array([0.0]), None), (None, np.array(0.5)), (None, None)],
        Bounds([0, -np.inf, -np.inf], [np.inf, 0.5, np.inf], keep_feasible=True),
        ([0, None, None], [None, 0.5, None]),
    ],
)
def test_forms_of_the_bounds(bounds):
    result = solved(st.minimize(lambda x: np.sum((x - [-1, 2, 3]) ** 2), [1, 0, 0], bounds=bounds), [0, 0.5, 3])
    assert result.active.tolist() == [-1, 1, 0]


def test_two_pairs_are_one_for_each_variable():
    solved(st.minimize(lambda x: x @ x, [1, 3], bounds=((1, 2), (3, 4))), [1, 3])
    with pytest.warns(UserWarning, match="pair for each"):
        solved(st.minimize(lambda x: x @ x, [1, 3], bounds=(np.array([1, 2]), np.array([3, 4]))), [1, 3])


@pytest.mark.parametrize("method", [None, "SLSQP", "auglag"])
def test_the_example_in_scipys_reference(method):
    constraints = (
        {"type": "ineq", "fun": lambda x: x[0] - 2 * x[1] + 2},
        {"type": "ineq", "fun": lambda x, c: -x[0] - 2 * x[1] + c, "args": (6,)},
        {"type": "INEQ", "fun": lambda x, c: -x[0] + 2 * x[1] + c, "jac": lambda x, c: [-1, 2], "args": [2]},
    )
    fun = lambda x: (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2  # noqa: E731
    result = st.minimize(fun, (2, 0), method=method, bounds=((0, None), (0, None)), constraints=constraints)
    np.testing.assert_allclose(solved(result, [1.4, 1.7]).multipliers, [-0.8, 0, 0], atol=1e-5)


@pytest.mark.parametrize("hess", ["dense", "sparse", "operator", "2-point", BFGS(), None])
@pytest.mark.parametrize("method", ["trust-constr", "auglag"])
def test_the_example_in_scipys_tutorial(hess, method):
    forms = {
        "dense": lambda x, v: np.diag([2 * v.sum(), 0]),
        "sparse": lambda x, v: sparse.csc_matrix(np.diag([2 * v.sum(), 0])),
        "operator": lambda x, v: LinearOperator((2, 2), matvec=lambda p: np.array([2 * p[0] * v.sum(), 0])),
    }
    values, jac = lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]], lambda x: [[2 * x[0], 1], [2 * x[0], -1]]
    constraints = [
        LinearConstraint(sparse.coo_array([[1, 2], [2, 1]]), [-np.inf, 1], [1, 1]),
        NonlinearConstraint(values, -np.inf, 1, jac=jac, hess=forms.get(hess, hess)),
    ]
    bounds = Bounds([0, -0.5], [1.0, 2.0])
    result = st.minimize(rosen, [0.5, 0], (), method, rosen_der, rosen_hess, None, bounds, constraints)
    solved(result, [0.41494, 0.17011], 1e-5)


def test_keep_feasible():
    points, line = [], LinearConstraint([[1, 1]], -np.inf, 1, keep_feasible=True)
    result = st.minimize(rosen, [0, 0], constraints=line, callback=points.append)
    assert solved(result, [0.61880, 0.38120]).method == "structured" and np.sum(points, axis=1).max() <= 1 + 1e-12
    with pytest.raises(ValueError, match="keep_feasible"):
        st.minimize(rosen, [0, 0], constraints=NonlinearConstraint(np.sum, -np.inf, 1, keep_feasible=True))


def test_tol():
    quartic = lambda x: np.sum((x - 1) ** 4)  # noqa: E731
    loose, tight = (st.minimize(quartic, X0, tol=tol) for tol in (1e-2, 1e-12))
    assert loose.success and tight.success and tight.optimality <= 1e-12 < loose.optimality <= 1e-2
    assert st.minimize(quartic, X0, tol=1e-2, options={"gtol": 1e-12}).nit == tight.nit


EACH_METHOD = [
    {"method": "structured"},
    {"method": "classical"},
    {"method": "nlptr", "constraints": LinearConstraint([[1, 1, 0, 0, 0]], 2, 2)},
    {"method": "auglag", "constraints": LinearConstraint([[1, 1, 0, 0, 0]], 2, 2)},
]


@pytest.mark.parametrize("how", EACH_METHOD, ids=lambda how: how["method"])
@pytest.mark.parametrize("trace", [None, False])
def test_callbacks(how, trace):
    how, points, states = {**how, "options": {"trace": trace}}, [], []

    def untidy(x):
        points.append(x.copy())
        x[:] = np.nan

    result = solved(st.minimize(rosen_plain, X0, callback=untidy, **how))
    assert len(points) == result.nit and np.array_equal(points[-1], result.x)
    assert len(result.history["fun"]) == result.nit + 1

    def stop_at_third(intermediate_result):
        states.append(intermediate_result)
        if len(states) == 3:
            raise StopIteration

    result = st.minimize(rosen_plain, X0, callback=stop_at_third, **how)
    assert (result.status, result.success, result.nit) == (st.Status.CALLBACK, False, 3)
    assert np.array_equal(result.x, states[-1].x) and states[-1].fun == pytest.approx(rosen(result.x))
    assert st.minimize(rosen_plain, X0, callback=lambda x, state: state.nit == 2, **how).nit == 2


def test_disp(capsys):
    st.minimize(rosen, X0)
    assert capsys.readouterr().out == ""
    st.minimize(rosen, X0, options={"disp": True})
    assert capsys.readouterr().out.count("success: True") == 1


def test_scipy_method():
    constraints = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
    both = lambda x: (rosen(x), rosen_der(x))  # noqa: E731
    for fun, jac in [(rosen_plain, None), (rosen, rosen_der), (both, True)]:
        settings = {"jac": jac, "bounds": [(0, None)] * 5, "constraints": constraints, "tol": 1e-8}
        result = solved(optimize.minimize(fun, X0, method=st.scipy_method, options={"maxiter": 200}, **settings))
        assert isinstance(result, st.Result)
    assert optimize.minimize(rosen, X0, method=st.scipy_method, options={"method": "classical"}).method == "classical"


@pytest.mark.parametrize("bounds", [None, [(-3, 3)]])
def test_basinhopping(bounds):
    wiggly = lambda x: np.cos(14.5 * x - 0.3) + (x + 0.2) * x  # noqa: E731
    settings = {"method": st.scipy_method, "bounds": bounds}
    result = optimize.basinhopping(wiggly, [1.0], niter=30, minimizer_kwargs=settings, rng=1)
    assert result.x == pytest.approx(-0.1951, abs=1e-4) and result.minimization_failures == 0


def test_a_sparsity_pattern_makes_differences_cheap():
    n = 40
    rows = Counted(lambda x: np.array([float(t) for t in x**2]))
    constraint = NonlinearConstraint(rows, 1, np.inf, finite_diff_jac_sparsity=sparse.eye_array(n))
    result = solved(st.minimize(lambda x: x @ x, np.full(n, 3.0), constraints=constraint))
    assert rows.calls < 10 * (result.nit + n)


def _fails(*args):
    raise TypeError("takes no such argument")


@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize(
    "given, note",
    [
        ({"hess": _fails}, "raised TypeError"),
        ({"hessp": _fails}, "raised TypeError"),
        ({"hess": lambda x: np.full((2, 2), np.nan)}, "not finite"),
        ({"hess": lambda x: -rosen_hess(x)}, "disagreed"),
        ({"hessp": lambda x, v: 1e3 * rosen_hess_prod(x, v)}, "disagreed"),
    ],
)
def test_an_unusable_hessian_is_set_aside(jac, given, note):
    result = st.minimize(rosen, [-1.2, 1], jac=jac, **given)
    assert result.success and np.allclose(result.x, 1) and note in result.message and "set aside" in result.message


@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize("x0", [[-1.2, 1], [0, 0], [1, 1], [1e-9, 1e3]])
def test_a_right_hessian_is_kept(jac, x0):
    assert "set aside" not in st.minimize(rosen, x0, jac=jac, hess=rosen_hess, bounds=(-1.2, None)).message


def test_a_method_of_the_users_own():
    def lazy(fun, x0, args=(), step=0.0, **ignored):
        return optimize.OptimizeResult(x=x0 + step, fun=fun(x0 + step, *args))

    assert st.minimize(rosen, [0, 0], method=lazy, options={"step": 1.0}).fun == 0


@pytest.mark.parametrize("trace", [None, False])
@pytest.mark.parametrize("hess", [None, "2-point"])
def test_a_parameter_without_effect_stays_put(trace, hess):
    F, means = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1], [1, 0, 0], [1, 0, 0.0]]), np.array([1, 0.3, 0.5])

    def jac(x):
        return np.exp(F @ x) @ F / np.exp(F @ x).sum() - means

    result = st.minimize(
        lambda x: np.log(np.exp(F @ x).sum()) - means @ x, np.zeros(3), jac=jac, hess=hess, options={"trace": trace}
    )
    solved(result, [0, -0.52487, 0.48753], 1e-4)


@pytest.mark.parametrize("trace", [None, False])
def test_hessians_are_computed_when_they_are_read(trace):
    options, exact = {"trace": trace}, rosen_hess(np.ones(5))
    plain, bounded = (st.minimize(rosen, X0, bounds=bounds, options=options) for bounds in (None, [(0, 2)] * 5))
    assert "hess_inv" not in plain
    np.testing.assert_allclose(plain.hess_inv @ exact, np.eye(5), atol=1e-3)
    np.testing.assert_allclose(bounded["hess_inv"].todense(), plain.hess_inv, rtol=1e-3)
    paused = st.minimize(rosen, X0, method="BFGS", options={"maxiter": 2, **options})
    np.testing.assert_allclose(paused.hess_inv @ rosen_hess(paused.x), np.eye(5), atol=1e-3)
    newton = st.minimize(rosen, X0, method="trust-exact", jac=rosen_der, hess=rosen_hess, options=options)
    np.testing.assert_allclose(newton.hess, exact, atol=1e-3)
    assert not hasattr(plain, "hess") and not hasattr(newton, "hess_inv")


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_the_fields_of_trust_constr():
    constraints = [
        NonlinearConstraint(lambda x: x @ x, -np.inf, 1),
        LinearConstraint([[1, -1, 0], [1, 1, 1]], [0, -9], [0, 9]),
    ]
    call = dict(method="trust-constr", bounds=Bounds(-5, [5, 5, 0.2]), constraints=constraints, tol=1e-10)
    ours, theirs = (m.minimize(lambda x: np.sum((x - [1, 2, 3]) ** 2), np.zeros(3), **call) for m in (st, optimize))
    for field in ("v", "constr"):
        for mine, peer in zip(ours[field], theirs[field], strict=True):
            np.testing.assert_allclose(mine, peer, atol=1e-3)
    assert np.abs(ours.lagrangian_grad).max() < 1e-8 and ours.execution_time >= 0


@pytest.mark.parametrize("trace", [None, False])
@pytest.mark.parametrize("seed", range(6))
def test_trust_constr_ends_inside_its_inequalities(seed, trace):
    rng = np.random.default_rng(seed)
    target, rows = 5 * rng.normal(size=5), rng.normal(size=(3, 5))
    constraints = [
        NonlinearConstraint(lambda x: 1e3 * (x @ x), 0, 1e3),
        LinearConstraint(rows, [-0.1, -0.1, 0], [0.1, 0.1, 0]),
    ]
    call = dict(method="trust-constr", bounds=(-0.5, 9), constraints=constraints, options={"trace": trace})
    x = (result := st.minimize(lambda x: np.sum((x - target) ** 2), np.full(5, 0.1), **call)).x
    assert result.success and 1e3 * (x @ x) <= 1e3 and np.all(np.abs(rows @ x) <= [0.1, 0.1, 1e-9]) and x.min() >= -0.5
    assert result.fun == pytest.approx(np.sum((x - target) ** 2), rel=1e-14)
