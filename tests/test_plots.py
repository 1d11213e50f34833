"""The plots take the result of any method, and refuse what they cannot draw."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure

import strtr_nb as st
from strtr_nb import plots


@pytest.fixture
def ax():
    return Figure().subplots()


def bowl(x):
    return np.sum(np.cosh(x - 1))


def test_constrained_solve(ax):
    result = st.minimize(bowl, [3.0, 0.0], constraints={"type": "eq", "fun": lambda x: x @ x - 1})
    assert [line.get_label() for line in plots.convergence(result, "nfev", ax).lines] == ["optimality", "violation"]
    drawn = plots.path(result, st.trace(bowl, result.x), ax=Figure().subplots())
    assert np.array_equal(drawn.lines[0].get_xydata()[0], [3, 0]) and drawn.collections


def test_least_squares(ax):
    def residuals(x):
        return [math.sqrt(x[0]) - 0.1, x[1] - x[0], x[1]]

    result = st.least_squares(residuals, [1.0, 2.0], bounds=(0, 5))
    assert plots.path(result, residuals, ax=ax).collections
    assert plots.sparsity(result, Figure().subplots()).images[0].get_array().sum() == 4


def test_a_solve_without_steps_and_names_that_look_like_markup(ax):
    result = st.minimize(bowl, [1.0, 1.0])
    plots.convergence({r"$\bad{$": result, "_hidden": result}, ax=ax)
    plots.path(result, bowl, ax=ax)
    ax.figure.draw_without_rendering()
    assert len(ax.get_legend().get_texts()) == 2


def test_radii_layouts(ax):
    result = st.minimize(bowl, np.linspace(-3, 3, 24), method="structured")
    assert plots.radii(result, ax=ax).lines[0].get_ydata().size == 24
    assert plots.radii(result, shape=(2, 4, 3), ax=Figure().subplots()).images[0].get_array().shape == (2, 4)
    assert plots.radii(result, points=result.x.reshape(12, 2), ax=ax).collections[0].get_array().size == 12
    with pytest.raises(ValueError, match="product is 24"):
        plots.radii(result, shape=(5, 5), ax=ax)


def test_refusals(ax):
    result = st.minimize(bowl, np.zeros(3), method="classical")
    with pytest.raises(ValueError, match="2 variables"):
        plots.path(result, bowl, ax=ax)
    with pytest.raises(ValueError, match="structured method"):
        plots.radii(result, ax=ax)
    with pytest.raises(TypeError, match="Problem"):
        plots.sparsity(bowl, ax)
    with pytest.raises(TypeError, match="Result"):
        plots.convergence([1, 2], ax=ax)
