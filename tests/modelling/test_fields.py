"""Declared fields, and their unconstrained coordinates."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LG, seeded
from hypothesis import given
from hypothesis import strategies as st

import paris_jax as pj
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.parameters import check_values


class Everything(pj.StateSpaceModel):
    free: jax.Array = pj.real(default=(1, -2))
    phi: float = pj.persistence(default=1.5)
    scale: float = pj.positive(default=2)
    share: float = pj.bounded(-1, 3, default=0)
    below: float = pj.bounded(-np.inf, 3, default=0)
    spread: jax.Array = pj.covariance(default=((2, 1), (1, 3)))
    moves: jax.Array = pj.probabilities(default=((0.2, 0.3, 0.5),))
    order: int = 2
    initial = transition = emission = staticmethod(LG.initial)


COORDINATES = Coordinates(Frozen())


@seeded(30)
@given(st.lists(st.floats(-2, 2), min_size=11, max_size=11))
def test_any_coordinates_give_a_valid_model_and_come_back(numbers):
    model = COORDINATES.model_at_vector(jnp.array(numbers), Everything())
    check_values(model)
    chex.assert_trees_all_equal_shapes(model.spread, Everything().spread)
    np.testing.assert_allclose(COORDINATES.vector_of(model), numbers, atol=5e-3)
    assert model.order == 2


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("free", [np.nan, 0]),
        ("phi", np.inf),
        ("scale", 0),
        ("share", 3),
        ("below", 4),
        ("spread", [[1, 2], [2, 1]]),
        ("moves", [[0.5, 0.4]]),
    ],
)
def test_a_value_outside_its_set_is_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        Everything(**{name: value})
