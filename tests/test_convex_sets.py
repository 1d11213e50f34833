"""Convex feasible sets, through `minimize`: known answers, feasible iterates and clear errors."""

import pickle

import numpy as np
import pytest
from scipy import optimize, sparse

import strtr_nb as st
from strtr_nb.core import lazy
from strtr_nb.linalg.factor import Factorization
from strtr_nb.papers import cauchy_points
from strtr_nb.papers.cauchy_points import RULES

N = 12
RNG = np.random.default_rng(0)
ROWS, WEIGHTS, TARGET = RNG.normal(size=(20, N)), 10 ** RNG.uniform(-1, 1, N), RNG.normal(0.1, 0.6, N)
SETS = {
    "box": st.Box(0, 0.5),
    "simplex": st.Simplex(),
    "capped simplex": st.Simplex(total=2, upper=0.3),
    "rising": st.OrderedCone(),
    "falling": st.OrderedCone(decreasing=True, lower=0),
    "ball": st.Ball(0.2, 0.7),
    "dense": st.Polyhedron(ROWS, 0.5),
    "sparse": st.Polyhedron(sparse.csr_matrix(ROWS[3:]), 1, sparse.coo_array(ROWS[[0, 1, 1]]), 0, lower=-0.4),
    "product": st.ProductSet((st.Simplex(), [0, 2, 4, 6]), (st.Ball(0, 0.5), slice(7, 11))),
    "projection": st.ProjectionSet(st.Simplex().project),
    "oracle": st.OracleSet(lambda c: np.eye(N)[c.argmin()]),
    "round oracle": st.OracleSet(lambda c: -0.5 * c / np.linalg.norm(c)),
}


def objective(answer, pull):
    """A convex function, far from quadratic, whose gradient at `answer` is `-pull`."""

    def fun(x):
        e = x - answer
        return np.sum(WEIGHTS * (np.exp(e) - e)) + np.sum(np.sqrt(0.3 + np.diff(e) ** 2)) - pull @ e

    return fun


def planted(feasible):
    """A problem whose solution is the projection of TARGET."""
    answer = feasible.project(TARGET)
    return objective(answer, TARGET - answer), answer


@pytest.mark.parametrize("norm", ["inf", "l2"])
@pytest.mark.parametrize("name", SETS)
def test_finds_the_planted_answer_through_feasible_points(name, norm):
    (fun, answer), iterates = planted(SETS[name]), []
    result = st.minimize(fun, -3 * TARGET, constraints=SETS[name], callback=iterates.append, options={"norm": norm})
    assert result.success and np.allclose(result.x, answer, atol=1e-5)
    judge = st.Ball(0, 0.5) if name == "round oracle" else SETS[name]  # an oracle's own projection is approximate
    assert all(judge.contains(x, 1e-12) for x in iterates) and result.nit <= 25


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", ["simplex", "rising", "ball", "dense", "projection"])
def test_every_cauchy_point_works_on_sets(name, rule):
    fun, answer = planted(SETS[name])
    result = st.minimize(fun, -3 * TARGET, constraints=SETS[name], options={"cauchy": rule})
    assert result.success and np.allclose(result.x, answer, atol=1e-5)


@pytest.mark.parametrize("name", ["simplex", "falling", "ball", "sparse", "product"])
def test_final_convergence_is_fast(name):
    result = st.minimize(planted(SETS[name])[0], -3 * TARGET, constraints=SETS[name], tol=1e-12)
    assert result.success and np.sum(result.history["optimality"] < 1e-3) <= 3


@pytest.mark.parametrize("name", ["simplex", "rising", "ball", "sparse", "projection"])
def test_a_black_box_on_a_set(name):
    (fun, answer), iterates = planted(SETS[name]), []
    result = st.minimize(fun, -3 * TARGET, constraints=SETS[name], callback=iterates.append, options={"trace": False})
    assert result.success and np.allclose(result.x, answer, atol=1e-4)
    assert all(SETS[name].contains(x, 1e-12) for x in iterates)


@pytest.mark.parametrize("feasible", [st.OrderedCone(), st.ProjectionSet(st.OrderedCone().project)], ids=repr)
def test_a_nonconvex_objective_on_an_unbounded_set(feasible):
    def fun(x):
        return np.sum(10 * WEIGHTS * np.sin(3 * x + TARGET)) + np.sum((ROWS[:6] @ x) ** 2) + x @ x

    result = st.minimize(fun, 10 * TARGET, constraints=feasible)
    nearby = [feasible.project(result.x + 1e-3 * nudge) for nudge in ROWS]
    assert result.success and result.nit < 60 and result.fun <= min(map(fun, nearby))


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e9, 0), (1, 1e12)])
@pytest.mark.parametrize("name", ["simplex", "rising", "ball", "sparse"])
def test_units_of_the_objective_do_not_matter(name, scale, offset):
    fun, answer = planted(SETS[name])
    result = st.minimize(lambda x: scale * fun(x) + offset, -3 * TARGET, constraints=SETS[name])
    assert result.success and np.allclose(result.x, answer, atol=1e-5)


def test_sets_bounds_and_linear_constraints_together():
    fun, rises = objective(TARGET, 0 * TARGET), optimize.LinearConstraint(np.diff(np.eye(N), axis=0), 0)
    row = optimize.LinearConstraint(np.eye(N)[0], ub=0.05)
    result = st.minimize(
        fun, TARGET, bounds=(0, 0.15), constraints=[st.Simplex(), st.OrderedCone(), row, st.Ball(0, 0.31)]
    )
    same = [rises, row, optimize.LinearConstraint(np.ones(N), 1, 1), {"type": "ineq", "fun": lambda x: 0.31**2 - x @ x}]
    reference = optimize.minimize(fun, TARGET, bounds=[(0, 0.15)] * N, constraints=same, tol=1e-13)
    assert result.success and np.allclose(result.x, reference.x, atol=1e-5)


def test_entropy_with_tiny_probabilities():
    energy = np.linspace(0, 20, 50)
    result = st.minimize(lambda p: np.sum(p * np.log(p)) + energy @ p, np.full(50, 0.02), constraints=st.Simplex())
    assert result.success and np.allclose(result.x, np.exp(-energy) / np.exp(-energy).sum(), atol=1e-6)


def test_many_blocks():
    target, blocks = np.random.default_rng(1).normal(size=(200, 3)), [st.Simplex(3)] * 200
    result = st.minimize(lambda x: np.sum((x - target.ravel()) ** 2), np.zeros(600), constraints=st.ProductSet(blocks))
    assert result.success and np.allclose(result.x, np.ravel([st.Simplex().project(row) for row in target]))


def test_linear_objectives():
    program = optimize.linprog(TARGET, ROWS, np.ones(20), bounds=(-1, 1))
    result = st.minimize(lambda x: TARGET @ x, np.zeros(N), bounds=(-1, 1), constraints=st.Polyhedron(ROWS, 1))
    assert result.success and np.isclose(result.fun, program.fun)
    result = st.minimize(lambda x: TARGET @ x, np.zeros(N), constraints=st.Ball(0, 2))
    assert result.success and np.allclose(result.x, -2 * TARGET / np.linalg.norm(TARGET), atol=1e-5)
    assert st.minimize(lambda x: -x[-1], np.zeros(N), constraints=st.OrderedCone()).status == st.Status.UNBOUNDED


@pytest.mark.parametrize(
    "point", [st.Ball(0.25, 0), st.Simplex(upper=0.25), st.Polyhedron(-np.eye(4), -0.25, np.ones(4), 1)], ids=repr
)
def test_a_single_point(point):
    result = st.minimize(lambda x: np.sum(np.sin(x * np.arange(4))), np.zeros(4), constraints=point)
    assert result.success and np.allclose(result.x, 0.25)


@pytest.mark.parametrize("seed", range(12))
def test_projection_onto_degenerate_polyhedra(seed):
    """Repeated and opposed rows, with more of them tight than there are variables; checked by a linear program."""
    rng = np.random.default_rng(seed)
    A, x = np.round(rng.normal(size=(25, 10))), rng.normal(size=10)
    A = np.vstack([A, A[:2], -A[:1]])
    b, z = A @ x + rng.uniform(size=28) * (rng.random(28) < 0.5), x + 10 ** rng.uniform(-2, 2) * rng.normal(size=10)
    y = st.Polyhedron(A, b).project(z)
    assert np.all(A @ y <= b + 1e-11)
    assert optimize.linprog(y - z, A, b - A @ y, bounds=(-1, 1)).fun >= -1e-8


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: st.Ball(0, -1), "empty"),
        (lambda: st.Ball(2.0), "radius"),
        (lambda: st.Ball([0, np.nan, 0], 1), "finite"),
        (lambda: st.Ball([0, 0], 1), "2 variables"),
        (lambda: st.Simplex(4), "4 variables"),
        (lambda: st.Simplex(1.0), "number of variables"),
        (lambda: st.Simplex(total=-1), "empty"),
        (lambda: st.Polyhedron([[1, 0, 0], [-1, 0, 0]], [0, -1]), "empty"),
        (lambda: st.Polyhedron([[1, 0, 0], [-1, 0, 0]], [0, -1e-9]), "empty"),
        (lambda: st.Polyhedron(np.zeros((1, 3)), -1), "empty"),
        (lambda: st.Polyhedron(np.eye(2), 1), "2 variables"),
        (lambda: st.Polyhedron(np.eye(3)), "together"),
        (lambda: st.ProductSet((st.Simplex(), [0, 3])), "does not index"),
        (lambda: st.ProductSet(st.Simplex(), st.Simplex()), "size"),
        (lambda: st.ProjectionSet(lambda x: x[:2]), "shape"),
        (lambda: st.OracleSet(lambda c: np.where(c > 0, -np.inf, 0)), "finite"),
        (lambda: [st.Ball(0, 1), st.Ball(5, 1)], "empty"),
        (lambda: [st.Simplex(), st.Simplex(total=2)], "empty"),
        (lambda: [st.Simplex(), st.ProjectionSet(np.copy)], "no exact projection"),
    ],
)
def test_bad_sets_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        st.minimize(lambda x: np.sum(x**2), np.ones(3), constraints=build())


def test_sets_pickle_and_keep_their_own_data():
    A, b = ROWS.copy(), np.ones(20)
    polyhedron = st.Polyhedron(A, b)
    assert np.array_equal(A, ROWS)
    expected, A[:], b[:] = polyhedron.project(5 * TARGET), 0, -1
    assert np.allclose(pickle.loads(pickle.dumps(polyhedron)).project(5 * TARGET), expected, atol=1e-12)
    for name in ("simplex", "rising", "ball", "product"):
        assert np.array_equal(pickle.loads(pickle.dumps(SETS[name])).project(TARGET), SETS[name].project(TARGET))


@pytest.mark.parametrize("name", ["capped simplex", "falling", "sparse", "ball"])
def test_variables_end_exactly_on_their_bounds(name):
    feasible = SETS[name].inside(st.Box(0.1, None)).sized(N) if name == "ball" else SETS[name]
    for target in np.random.default_rng(2).normal(size=(5, N)):
        answer = feasible.project(target)
        result = st.minimize(objective(answer, target - answer), -target, constraints=feasible)
        assert result.success and np.array_equal(result.active, feasible.active(answer))


def test_many_inequalities_on_few_variables():
    polyhedron = st.Polyhedron(np.random.default_rng(3).normal(size=(1000, N)), 1)
    fun, answer = planted(polyhedron)
    result = st.minimize(fun, -3 * TARGET, constraints=polyhedron)
    assert result.success and np.allclose(result.x, answer, atol=1e-5) and polyhedron.contains(result.x, 1e-12)


def test_quasi_newton_survives_concavity_against_the_wall_of_a_ball():
    """Six charges, whose squared distances from the centre add up to 4, form an octahedron."""
    i, j = np.triu_indices(6, 1)

    def energy(x):
        return np.sum(1 / np.linalg.norm(x.reshape(6, 3)[i] - x.reshape(6, 3)[j], axis=1))

    x0 = np.random.default_rng(0).normal(size=18)
    result = st.minimize(energy, x0, constraints=st.Ball(radius=2.0), options={"trace": False})
    assert result.success and result.nit < 150 and np.isclose(result.fun, (12 / 2**0.5 + 3 / 2) * 1.5**0.5)


@pytest.mark.parametrize("scale", [1.0, 1e9])
@pytest.mark.parametrize("jac", [None, lambda x, scale: scale * ([1.0, 0.3] - 10 * np.sin(2 * x))])
def test_a_polyhedron_that_is_only_the_origin(scale, jac):
    only = st.Polyhedron([[1.0, 0.2], [-0.7, 1.1], [-0.4, -0.9]], np.zeros(3))

    def fun(x, scale):
        return scale * (x @ [1.0, 0.3] + 5 * np.sum(np.cos(2 * x)))

    result = st.minimize(fun, [2.0, -3.0], args=scale, jac=jac, constraints=only)
    assert result.success and np.abs(result.x).max() < 1e-12


@pytest.mark.parametrize("name", ["box", "capped simplex", "falling"])
def test_the_compiled_cauchy_search_gives_the_same_solve(name, monkeypatch):
    (fun, _), used, results = planted(SETS[name]), [], []
    monkeypatch.setattr(cauchy_points, "compiled", lambda f, **parts: used.append(f) or lazy.compiled(f, **parts))
    for threshold in (np.inf, 0):
        assert not used
        monkeypatch.setattr(lazy, "THRESHOLD", threshold)
        results.append(st.minimize(fun, -3 * TARGET, constraints=SETS[name], options={"radius_rule": "cgt"}))
    assert cauchy_points.armijo in used and results[0].success and results[0].nit == results[1].nit
    assert np.allclose(results[0].x, results[1].x, rtol=0, atol=1e-12)


def test_a_subclass_keeps_its_own_projection_in_a_cauchy_search(monkeypatch):
    class Smaller(st.Box):
        def project(self, x, weights=None):
            return np.minimum(super().project(x), 0.25)

    monkeypatch.setattr(lazy, "THRESHOLD", 0)
    found = cauchy_points.armijo_gcp([0, 0], [-1, -1], sparse.eye_array(2), 5, Smaller(0, 1))
    assert found.step.tolist() == [0.25, 0.25]


@pytest.mark.parametrize("far", [1e-3, 1e3, 1e20])
def test_projections_on_a_ball_in_a_box_from_any_distance(far):
    rng = np.random.default_rng(3)
    for _ in range(20):
        center, weights = rng.uniform(0, 0.3, N), 10 ** rng.uniform(-4, 4, N)
        cut, z = st.Ball(center, 0.6).inside(st.Box(0, 0.5)).sized(N), center + (0.5 + far) * rng.normal(size=N)
        y = cut.project(z, weights)
        assert np.linalg.norm(y - center) <= 0.6 and y.min() >= 0 and y.max() <= 0.5
        pull = weights * (z - y)
        others = np.array([cut.project(v) for v in y + 0.1 * rng.normal(size=(10, N))])
        assert np.all((others - y) @ pull <= 1e-10 * np.abs(pull).max())


def large_polyhedron(kind):
    rng, n = np.random.default_rng(0), 1600
    if kind == "grid":
        eye, D = sparse.eye_array(40), sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(39, 40))
        return sparse.vstack([sparse.kron(eye, D), sparse.kron(D, eye)]), -0.1, 0.1
    A = sparse.random_array((n // 2, n), density=6 / n, rng=rng, data_sampler=rng.standard_normal)
    values = A @ rng.uniform(-1, 1, n)
    return A, values if kind == "random equalities" else -np.inf, values


@pytest.mark.parametrize("kind", ["grid", "random equalities", "random inequalities"])
def test_a_large_projection_takes_few_factorizations(kind, monkeypatch):
    A, low, high = large_polyhedron(kind)
    z, feasible = 2 * np.random.default_rng(1).normal(size=A.shape[1]), st.Polyhedron.between(A, low, high, -1, 1)
    rows = optimize.LinearConstraint(A, low, high)
    expected = st.minimize(lambda x: np.sum((x - z) ** 2), 0 * z, bounds=(-1, 1), constraints=rows)
    factor, calls = Factorization.__call__, []
    monkeypatch.setattr(Factorization, "__call__", lambda *a, **k: calls.append(1) or factor(*a, **k))
    y = feasible.project(z)
    assert feasible.violation(y) < 1e-11 and np.allclose(y, expected.x, atol=1e-5) and len(calls) <= 40


def test_a_large_empty_polyhedron_is_refused():
    A, low, high = large_polyhedron("grid")
    with pytest.raises(ValueError, match="empty"):
        st.Polyhedron.between(A, low, high, np.r_[np.full(1599, -9.0), 8], np.r_[0, np.full(1599, 9.0)])
