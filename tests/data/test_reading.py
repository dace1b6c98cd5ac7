"""Data in any container."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, SV, assert_identical, series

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


def test_doubtful_settings_warn():
    with pytest.warns(UserWarning, match="num_backward"):
        pj.PaRIS(100, 1)
    with pytest.warns(UserWarning, match="burn_in"):
        jax.eval_shape(ESTIMATOR.run, KEY, YS[:10])
