"""States and observations that are pytrees."""

import pytest
from exact import kalman
from helpers import LG, assert_unbiased, flat, over_keys, series

import paris_jax as pj


class Pair(pj.StateSpaceModel):
    """Two copies of LG, as a dict of states and a tuple of observations."""

    a: float

    def initial(self, u):
        return pj.distributions.Joint({"p": LG.initial(u), "q": LG.initial(u)})

    def transition(self, x, u):
        return pj.distributions.Joint({k: pj.distributions.Normal(self.a * x[k], 0.4) for k in x})

    def emission(self, x, u):
        return pj.distributions.Joint((LG.emission(x["p"], u), LG.emission(x["q"], u)))


@pytest.mark.integration
def test_pytree_states_and_observations():
    ys = series(LG, 12, gaps=[3]), -series(LG, 12, gaps=[5])
    runs = over_keys(
        lambda key: pj.smooth(key, Pair(0.8), ys, lambda a, b, y, u: a, pj.PaRIS(2000))
    )
    for name, part in zip("pq", ys, strict=True):
        assert_unbiased(runs.value[name], kalman.smooth(flat(LG), part).mean[:-1].sum())
