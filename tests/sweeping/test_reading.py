"""Data in any container, and bad arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, SV, assert_identical, changed, series

import paris_jax as pj

ESTIMATOR = pj.online_em(SV, pj.PaRIS(100), burn_in=20)
YS = series(SV, 200)
WHOLE = [None if t in (0, 50) else int(3 * y) for t, y in enumerate(YS)]
CLEAN = np.array(WHOLE, np.float32)


@pytest.mark.parametrize(
    "ys",
    [
        WHOLE,
        [pd.NA if y is None else y for y in WHOLE],
        CLEAN.astype(float)[:, None],
        pd.Series(CLEAN, pd.date_range("2020", periods=200)),
        pd.DataFrame({"y": pd.array(WHOLE, "Int64")}),
        np.ma.array(np.nan_to_num(CLEAN).astype(int), mask=np.isnan(CLEAN)),
    ],
)
def test_containers_give_the_result_of_a_clean_array(ys):
    result = ESTIMATOR.run(jax.random.PRNGKey(0), ys)
    assert_identical(result, ESTIMATOR.run(jax.random.PRNGKey(0), CLEAN))
    assert result.status.missing == 2


class Unsummed(pj.models.LinearGaussian):
    def emission(self, x, u):
        class Law:
            def sample(self, key):
                return x

            def log_prob(self, y):
                return jnp.stack([y, y])

        return Law()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ESTIMATOR.run(KEY, []), "`ys` is empty"),
        (lambda: ESTIMATOR.run(KEY, np.ones((9, 2))), "`ys` has shape"),
        (lambda: ESTIMATOR.run(KEY, changed(YS, 4, np.inf)), "`ys` is infinite.*index 4"),
        (lambda: ESTIMATOR.run(KEY, ["a"]), "`ys` cannot be read"),
        (lambda: ESTIMATOR.run(0, YS), "`key`"),
        (lambda: ESTIMATOR.run(KEY, YS, inputs=YS[1:]), "`inputs` has 199 rows"),
        (lambda: ESTIMATOR.run(KEY, YS, inputs=changed(YS, 3, np.nan)), "`inputs` is NaN.*index 3"),
        (lambda: ESTIMATOR.run(KEY, YS, passes=10**7), "`record_every`"),
        (lambda: pj.models.LinearGaussian(0.5, -1, 1), "`state_var`.*positive"),
        (lambda: pj.models.LinearGaussian(0.5, 1, np.nan), "`obs_var`"),
        (lambda: pj.online_em(SV, frozen=["sigma"]), "`frozen`.*'phi', 'sigma2', 'beta2'"),
        (lambda: pj.online_em(SV, step_size=1.5), "`step_size`"),
        (lambda: pj.online_em(SV, step_size=lambda t: t / 50).run(KEY, YS), "`step_size`"),
        (lambda: pj.online_em(SV, pj.PaRIS(proposal="guided")), "`proposal`"),
        (lambda: pj.filter(KEY, Unsummed(0.5, 1, 1), YS), "log_prob of `emission`"),
        (lambda: pj.PaRIS(10**9), "`num_particles`"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_doubtful_settings_warn():
    with pytest.warns(UserWarning, match="num_backward"):
        pj.PaRIS(100, 1)
    with pytest.warns(UserWarning, match="burn_in"):
        jax.eval_shape(ESTIMATOR.run, KEY, YS[:10])
