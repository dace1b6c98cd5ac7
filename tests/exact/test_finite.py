"""`Exact` on finite models, against the enumeration of all paths."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import grid, textbook
from helpers import CHAIN, KEY, assert_unbiased, flat, seeded, series
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import paris_jax as pj
from paris_jax.distributions import Categorical, Normal, Poisson

EXACT = pj.Exact()


class Driven(pj.StateSpaceModel):
    rates: jax.Array = pj.positive()

    def initial(self, u):
        return Categorical(u[0])

    def transition(self, x, u):
        return Categorical(u[x])

    def emission(self, x, u):
        return Poisson(self.rates[x])


MODEL, PATHS = Driven([1, 4, 20]), np.array(list(itertools.product(range(3), repeat=5)))


def example(seed):
    """Moves of which a third are impossible, counts, and the joint probability of each path."""
    rng = np.random.default_rng(seed)
    moves = rng.random((5, 3, 3)) * (rng.integers(0, 3, (5, 3, 1)) != np.arange(3))
    moves /= moves.sum(-1, keepdims=True)
    ys = np.where(np.arange(5) == rng.integers(5), np.nan, rng.poisson(5, 5))
    prior = moves[np.arange(5), np.c_[0 * PATHS[:, 0], PATHS[:, :-1]], PATHS].prod(1)
    return moves, ys, prior * np.nanprod(stats.poisson.pmf(ys, flat(MODEL)[PATHS]), 1)


@jax.jit
def smoothed(ys, us):
    total = pj.smooth(KEY, MODEL, ys, lambda a, b, y, u: jnp.sin(a + 3.0 * b), EXACT, inputs=us)
    return total, pj.smooth_states(KEY, MODEL, ys, smoother=EXACT, inputs=us).mean


@seeded(40)
@given(st.integers(0, 2**32 - 1))
def test_sums_and_states_match_all_paths(seed):
    moves, ys, joint = example(seed)
    total, means = smoothed(ys, moves)
    shares = joint / joint.sum()
    assert total.log_likelihood == pytest.approx(np.log(joint.sum()), abs=1e-4)
    terms = np.sin(PATHS[:, :-1] + 3 * PATHS[:, 1:]).sum(1)
    assert total.value == pytest.approx(shares @ terms, abs=1e-4)
    np.testing.assert_allclose(means, shares @ PATHS, atol=1e-4)


@pytest.mark.integration
def test_paths_and_the_score_match_all_paths():
    moves, ys, joint = example(1)
    shares = joint / joint.sum()
    paths = pj.sample_paths(KEY, MODEL, ys, 20_000, smoother=EXACT, inputs=moves)
    assert_unbiased(paths[:, 1:] * paths[:, :-1] > 0, shares @ (PATHS[:, 1:] * PATHS[:, :-1] > 0))
    slopes = np.nan_to_num(ys[:, None] / flat(MODEL) - 1) * (PATHS[..., None] == np.arange(3))
    score = jax.grad(lambda m: pj.log_likelihood(KEY, m, ys, EXACT, inputs=moves))(MODEL)
    np.testing.assert_allclose(score.rates, shares @ slopes.sum(1), atol=1e-4)


def cappe(model, ys, burn_in):
    """The recursion of Cappé (2011), with a row of averaged statistics for each state."""
    moves, means, variances = (np.asarray(a, float) for a in jax.tree.leaves(model))
    weights, eye = stats.norm.pdf(ys[0], means, variances**0.5), np.eye(2)
    pairs, moments = np.zeros((2, 2, 2)), np.zeros((2, 3, 2))
    for t, y in enumerate(ys[1:].astype(float), start=1):
        rate, joint = t**-0.6, weights[:, None] * moves
        back = joint / joint.sum(0)
        pairs = (1 - rate) * np.einsum("jk,jab->kab", back, pairs)
        pairs += rate * np.einsum("ak,kb->kab", back, eye)
        moments = (1 - rate) * np.einsum("jk,jab->kab", back, moments)
        moments += rate * eye[:, None] * np.c_[[1, y, y * y]]
        weights = joint.sum(0) * stats.norm.pdf(y, means, variances**0.5)
        weights /= weights.sum()
        if t > burn_in:
            moves, (visits, first, second) = (np.tensordot(weights, a, 1) for a in (pairs, moments))
            moves, means = moves / moves.sum(1, keepdims=True), first / visits
            variances = second / visits - means**2
    return flat((moves, means, variances))


def test_online_em_is_that_of_cappe():
    start, ys = pj.models.FiniteChain(np.full((2, 2), 0.5), [-1, 1], [2, 2]), series(CHAIN, 500)
    result = pj.online_em(start, EXACT).run(KEY, ys)
    np.testing.assert_allclose(flat(result.model), cappe(start, ys, 60), rtol=2e-3, atol=1e-4)


class Lagged(textbook.Switching):
    """The mean is that of the last eight regimes: 256 states."""

    def initial(self, u):
        return Categorical(jnp.ones((8, 2)))

    def transition(self, x, u):
        now = jnp.exp(super().transition(x[0], u).logits)
        return Categorical(jnp.vstack([now, jax.nn.one_hot(x[:-1], 2)]))

    def emission(self, x, u):
        return Normal(self.means[x].mean(), 0.3)


def test_a_regime_with_its_lags_has_hundreds_of_states():
    model, codes = Lagged([0.9, 0.7], [0, 2], [1, 1]), np.arange(256)
    ys, moves = series(model, 200), np.zeros((256, 256))
    for new in (0, 1):
        moves[codes, (2 * codes + new) % 256] = np.array([[0.9, 0.1], [0.3, 0.7]])[codes % 2, new]
    fits = stats.norm.logpdf(ys[:, None], np.bitwise_count(codes) / 4, 0.3)
    exact = grid.Chain(codes, np.full(256, 1 / 256), moves, fits).filter()[0]
    assert pj.log_likelihood(KEY, model, ys, EXACT) == pytest.approx(exact, abs=2e-3)


def test_a_state_far_behind_can_still_win():
    model, ys = pj.models.FiniteChain(np.eye(2), [0, 10], [1, 1]), np.repeat([0.0, 10], [5, 8])
    exact = np.log(0.5) + stats.norm.logpdf(ys, 10).sum()
    assert pj.log_likelihood(KEY, model, ys, EXACT) == pytest.approx(exact, abs=1e-3)
