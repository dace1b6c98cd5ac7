"""What is only nearly linear is refused, by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, emitting, moving, seeded
from hypothesis import given
from hypothesis import strategies as st

import paris_jax as pj
from paris_jax._analysis.polynomials import excess_degree
from paris_jax.distributions import Normal, StudentT


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (moving(lambda x: Normal(jnp.clip(x, -1e9, 1e9), 1)), "`transition`.*clip.*test_refusals"),
        (moving(lambda x: Normal(jnp.where(x > 1e6, 0, x), 1)), "threshold"),
        (moving(lambda x: Normal(x + 1e-30 * x * x, 1)), "product"),
        (moving(lambda x: Normal(x, 1 + 1e-9 * x)), "noise of `transition` depends on the state"),
        (emitting(lambda x: Normal(jax.nn.relu(x), 1)), "mean of `emission`"),
        (emitting(lambda x: Normal(x.astype(int), 1)), "mean of `emission`"),
        (emitting(lambda x: StudentT(1e9, x)), "StudentT"),
    ],
)
def test_a_nearly_linear_model_is_refused(model, words):
    with pytest.raises(ValueError, match=words):
        pj.filter(KEY, model, np.zeros(3), smoother=pj.Exact())


def looped(x):
    return jax.lax.scan(lambda carry, a: (a * carry + x, None), x, jnp.arange(3.0))[0]


DEGREES = {
    looped: 1,
    jnp.cumsum: 1,
    lambda x: jnp.roll(x, 1).at[0].set(x.sum() / 3): 1,
    lambda x: jnp.linalg.solve(jnp.eye(3) + 1, x): 1,
    lambda x: jnp.where(jnp.arange(3) > 0, x, 2): 1,
    lambda x: x * x[::-1]: 2,
    lambda x: (x - 1) ** 2: 2,
    jnp.abs: 99,
    jnp.sort: 99,
    lambda x: 1 / x: 99,
    lambda x: jax.lax.scan(lambda carry, a: (x * carry, None), x, length=3)[0]: 99,
}


@seeded(60)
@given(st.sampled_from(list(DEGREES)), st.sampled_from(list(DEGREES)), st.integers(1, 2))
def test_degrees_multiply_when_functions_are_composed(outer, inner, limit):
    cause = excess_degree(lambda x: outer(inner(x)), jnp.zeros(3), limit)
    assert (cause is None) == (DEGREES[outer] * DEGREES[inner] <= limit)
