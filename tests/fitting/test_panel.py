"""Many series in one fit."""

import dataclasses

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pandas as pd
import pytest
from helpers import LG, VECTOR, seeded, with_methods

from paris_jax._data.reading import Reader
from paris_jax._data.series import Series
from paris_jax._fitting.panel import StackedPanel, map_series
from paris_jax._modelling.probe import prepare_model
from paris_jax._sweeping.status import clean_status
from paris_jax.distributions import Joint, Normal


def numbered(lengths):
    return [Series(a, -a) for a in np.split(np.arange(sum(lengths)) * 1.0, np.cumsum(lengths)[:-1])]


@seeded(25)
@hypothesis.given(st.lists(st.integers(1, 3000), min_size=1, max_size=40))
def test_stacks_are_few_and_keep_every_step(lengths):
    panel = StackedPanel(numbered(lengths), free_steps=0)
    stacks = jax.device_get(panel.stacks)
    assert len(stacks) <= 1 + np.log(max(lengths)) / np.log(3)
    assert sum(stack.ys.size for stack in stacks) <= 3 * sum(lengths) + 32
    assert sum(np.sum(~np.isnan(stack.ys)) for stack in stacks) == sum(lengths)
    np.testing.assert_array_equal(panel.rows([-a.us for a in stacks]), np.arange(sum(lengths)))


def test_the_status_counts_in_the_order_given():
    def pair(**counts):
        return dataclasses.replace(jax.tree.map(lambda a: np.tile(a, 2), clean_status()), **counts)

    # The longer series comes first in its stack, and the other was padded.
    stacked = pair(
        steps=np.array([9, 9]), missing=np.array([0, 5]), first_troubled_step=np.array([2, -1])
    )
    status = StackedPanel(numbered([5, 9]), free_steps=0).status([stacked])
    assert (status.steps, status.missing, status.first_problem) == (14, 1, 7)


@pytest.mark.parametrize("width", [1, 3, 50])
def test_any_width_gives_every_series_its_result(width):
    rows = np.arange(14.0).reshape(7, 2)
    np.testing.assert_array_equal(
        map_series(lambda row: row.sum(), jax.numpy.array(rows), width), rows.sum(1)
    )


PAIR = with_methods(emission=lambda m, x, u: Joint((Normal(x, 1), Normal(u["a"].sum(), 2))))
SUMMING = with_methods(emission=lambda m, x, u: Normal(x + u.sum(), 1))


@pytest.mark.parametrize(
    ("model", "ys", "inputs", "lengths"),
    [
        (LG, np.ones((4, 3)), None, [3] * 4),
        (SUMMING, np.ones((4, 3)), np.ones((4, 3, 2)), [3] * 4),
        (LG, np.ones((4, 1)), None, [4]),
        (VECTOR, np.ones((4, 2)), None, [4]),
        (VECTOR, np.ones((4, 3, 2)), None, [3] * 4),
        (PAIR, (np.ones((4, 3)), np.ones((4, 3))), {"a": np.ones((4, 3))}, [3] * 4),
        (LG, [[1, 2], [1, 2, 3]], None, [2, 3]),
    ],
)
def test_an_array_of_series_is_read_as_one(model, ys, inputs, lengths):
    assert [a.length for a in Reader(prepare_model(model)).several(ys, inputs)] == lengths


@pytest.mark.parametrize(
    ("model", "ys"), [(LG, pd.DataFrame(np.ones((9, 3)))), (VECTOR, np.ones((9, 3)))]
)
def test_what_is_not_clearly_a_panel_is_refused(model, ys):
    with pytest.raises(ValueError, match=r"`ys` has shape \(9, 3\)"):
        Reader(prepare_model(model)).several(ys, None)
