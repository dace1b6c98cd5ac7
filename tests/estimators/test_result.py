"""Results travel between processes."""

import copy
import pickle

import pytest
from helpers import KEY, SV, assert_identical, series

import paris_jax as pj

ESTIMATOR, YS = pj.online_em(SV, pj.PaRIS(32), burn_in=5), series(SV, 30)


@pytest.mark.integration
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_reads_and_resumes_like_the_original(copied):
    result = ESTIMATOR.run(KEY, YS)
    twin = copied(result)
    for name in ("model", "averaged", "history"):
        assert_identical(getattr(twin, name), getattr(result, name))
    assert_identical(copied(ESTIMATOR).resume(twin.state, YS), ESTIMATOR.resume(result.state, YS))
    assert_identical(copied(pj.filter(KEY, SV, YS, num_particles=32)).state.model, SV)
