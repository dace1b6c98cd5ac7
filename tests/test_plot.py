"""The plots draw the numbers that they are given."""

import jax
import numpy as np
import pytest
from helpers import KEY, LG, series
from matplotlib.figure import Figure

import paris_jax as pj


@pytest.fixture(scope="module")
def runs():
    estimator = pj.online_em(LG, pj.PathSpace(20), burn_in=5, record_every=10)
    return pj.replicate(estimator.run, KEY, series(LG, 40), 5)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_trace_draws_each_run_and_the_truth(runs, ax):
    assert pj.plot.trace(runs, "a", ax=ax, truth=0.8, label="ours") is ax
    *courses, truth = ax.lines
    np.testing.assert_array_equal([line.get_ydata() for line in courses], runs.history.a)
    np.testing.assert_array_equal(courses[0].get_xdata(), [10, 20, 30, 40])
    assert truth.get_ydata()[0] == 0.8
    assert ax.get_legend_handles_labels()[1] == ["ours"]


def test_boxplots_put_the_quartiles_side_by_side(runs, ax):
    pj.plot.boxplots({"left": runs, "right": runs}, "a", ax=ax, num_boxes=2)
    boxes = [patch.get_path().get_extents() for patch in ax.patches]
    quartiles = np.quantile(runs.history.a[:, [1, 3]], [0.25, 0.75], axis=0).T
    np.testing.assert_allclose([box.intervaly for box in boxes], [*quartiles, *quartiles], 1e-6)
    for left, right, step in zip(boxes[:2], boxes[2:], (20, 40), strict=True):
        assert step - 10 < left.x0 < left.x1 < step < right.x0 < right.x1 < step + 10
    assert [text.get_text() for text in ax.get_legend().texts] == ["left", "right"]


def test_band_spans_the_quantiles(ax):
    paths = np.arange(101.0)[:, None] + [0, 1000]
    pj.plot.band(paths, ax=ax, level=0.8)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [50, 1050])
    edges = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(edges, [10, 90, 1010, 1090])


def test_bad_arguments_are_named(runs, ax):
    with pytest.raises(ValueError, match=r"`field`.*state_var"):
        pj.plot.trace(runs, "phi", ax=ax)
    with pytest.raises(ValueError, match=r"`results`.*replicate"):
        pj.plot.boxplots(jax.tree.map(lambda leaf: leaf[0], runs), "a", ax=ax)
    with pytest.raises(ValueError, match=r"`results`.*replicate"):
        pj.plot.boxplots({}, "a", ax=ax)
    with pytest.raises(ValueError, match="`num_boxes`"):
        pj.plot.boxplots(runs, "a", ax=ax, num_boxes=0)
