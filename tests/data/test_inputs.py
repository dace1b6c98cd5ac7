"""Inputs reach the model as they were given, or the call says why not."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, seeded
from hypothesis import given
from hypothesis import strategies as st

import paris_jax as pj
from paris_jax._data.inputs import cast_inputs


class Echo(pj.StateSpaceModel):
    """The state is the input."""

    variance: float = pj.positive(default=1)

    def initial(self, u):
        return pj.distributions.Normal(u, 1e-1)

    def transition(self, x, u):
        return self.initial(u)

    def emission(self, x, u):
        return pj.distributions.Normal(0, self.variance**0.5)


ESTIMATOR = pj.recursive_ml(Echo(), pj.PathSpace(16), burn_in=0)
YS = np.sin(np.arange(50.0))
STAMPS = 1.7e9 + 10 * np.arange(50)


@pytest.mark.integration
@pytest.mark.parametrize(
    ("first", "later"),
    [
        (np.int8(1), 300),
        *(
            pytest.param(*pair, marks=pytest.mark.integration)
            for pair in [(True, 3), (np.uint8(1), -7), (0.5, np.int8(9))]
        ),
    ],
)
def test_a_later_input_is_not_cut_to_the_type_of_the_first(first, later):
    state = ESTIMATOR.init(KEY, 0.0, first)
    stepped = jax.jit(ESTIMATOR.step)(state, 1.0, later)[0]
    resumed = ESTIMATOR.resume(state, [1.0], inputs=[later]).state
    for new in (stepped, resumed):
        assert new.particles.mean() == pytest.approx(later, abs=0.2)


@pytest.mark.parametrize(
    "stamps", [STAMPS, (1000 * STAMPS).astype(np.int64), STAMPS + 1e5 * (np.arange(50) > 25)]
)
def test_time_stamps_that_rounding_would_merge_are_refused(stamps):
    with pytest.raises(ValueError, match=r"`inputs`.*Subtract the first"):
        cast_inputs("inputs", stamps, np.float32)
    for cured, dtype in ((stamps - stamps[0], np.float32), (stamps, np.float64)):
        with jax.enable_x64(dtype is np.float64):
            np.testing.assert_array_equal(cast_inputs("inputs", cured, dtype), cured)


@seeded(50)
@given(st.floats(-30, 30), st.integers(2, 2000), st.integers(0, 2**32 - 1))
def test_ordinary_covariates_pass(power, length, seed):
    t, noise = np.arange(length), np.random.default_rng(seed).normal(size=length)
    columns = [
        noise,
        noise.cumsum(),
        t,
        2020 + t / 365,
        1 + np.exp(-t / 10),
        t * 0.1 / (t + 1e-300),
    ]
    given = np.stack(columns, axis=1) * 10**power
    np.testing.assert_array_equal(cast_inputs("inputs", given, np.float32), np.float32(given))


@pytest.mark.integration
def test_pandas_indexes_must_agree():
    days = pd.date_range("2020", periods=50)
    ys, inputs = pd.Series(YS, days), pd.Series(np.arange(50.0), days)
    with pytest.raises(ValueError, match="reindex"):
        pj.filter(KEY, Echo(), ys, inputs=inputs[::-1])
    with pytest.raises(ValueError, match="reindex"):
        pj.stream(ESTIMATOR, KEY, [ys], inputs=[inputs.shift(1, "D")], progress=False)
    for cured in (inputs[::-1].reindex(ys.index), inputs.to_numpy(), inputs.reset_index(drop=True)):
        np.testing.assert_allclose(pj.filter(KEY, Echo(), ys, inputs=cured).mean, inputs, atol=0.05)
