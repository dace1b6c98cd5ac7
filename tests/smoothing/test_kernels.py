"""The backward kernels, against enumerated probabilities."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import kalman
from helpers import KEY, LG, SV, UNEVEN, VECTOR, assert_unbiased, flat, over_keys, seeded, series
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import paris_jax as pj
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.resampling import SCHEMES
from paris_jax._smoothing.backward_law import BackwardLaw

STATES = np.linspace(-1, 1, 12, dtype=np.float32)
KERNELS = {
    "accept-reject": pj.AcceptReject(),
    "many rounds": pj.AcceptReject(1000),
    "one trial": pj.AcceptReject(1),
    "Metropolis": pj.Metropolis(),
}


def plain_backward_probabilities(weights, target):
    masses = weights * stats.norm.pdf(target, 0.8 * STATES, 0.4)
    return masses / masses.sum()


def draw_with(name, seed, weights, targets, ancestors):
    law = BackwardLaw(
        LG, None, Particles(jnp.asarray(STATES), jnp.log(weights)), targets, ancestors
    )
    return KERNELS[name].draw_and_count(seed, law, 2)


backward_draws = jax.jit(draw_with, static_argnums=0)


def assert_columns_follow(draws, laws):
    for column, law in zip(draws.T, laws, strict=True):
        seen, expected = np.bincount(column, minlength=12), len(column) * law
        assert not seen[law == 0].any()
        cells = expected > 5
        statistic = np.sum((seen - expected)[cells] ** 2 / expected[cells])
        assert stats.chi2.sf(statistic, cells.sum()) > 1e-4


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_backward_draws_have_the_enumerated_law(name, platform, request):
    if platform == "gpu":
        request.getfixturevalue("as_on_a_gpu")
    rng, targets = np.random.default_rng(0), np.float32([-0.3, 1.4])
    laws = [plain_backward_probabilities(UNEVEN, target) for target in targets]
    # Metropolis must keep the law. The others must reach it from anywhere.
    starts = laws if name == "Metropolis" else [UNEVEN] * 2
    ancestors = np.stack([rng.choice(12, 20_000, p=p) for p in starts], axis=1).astype(np.int32)
    draws, counts = jax.jit(functools.partial(draw_with, name))(
        np.uint32([1, 2]), UNEVEN, np.tile(targets, 20_000), ancestors.ravel()
    )
    assert np.mean(draws[0] != ancestors.ravel()) > 0.05
    assert name != "one trial" or counts.fallbacks > 20_000
    for row in np.asarray(draws):
        assert_columns_follow(row.reshape(-1, 2), laws)


def test_stragglers_that_share_the_lanes_keep_their_own_laws():
    # Two hard targets among many easy ones, so that each gets several lanes.
    targets, ancestors = np.float32([-1.7, 1.2] + [0] * 62), np.full(64, 6, np.int32)
    seeds = np.random.default_rng(0).integers(2**32, size=(5000, 2), dtype=np.uint32)
    draws, _ = jax.vmap(lambda s: backward_draws("many rounds", s, UNEVEN, targets, ancestors))(
        seeds
    )
    laws = [plain_backward_probabilities(UNEVEN, target) for target in targets[:2]]
    assert_columns_follow(np.reshape(draws, (-1, 64))[:, :2], laws)


@seeded(60)
@given(
    st.lists(st.sampled_from([0, 0, 1e-30, 1e-7, 0.3, 1, 1e6]), min_size=12, max_size=12).filter(
        any
    ),
    st.tuples(*[st.integers(0, 2**32 - 1)] * 2),
    st.floats(-50, 50),
)
@pytest.mark.integration
def test_only_particles_with_weight_are_chosen(masses, words, target):
    weights, seed = np.float32(np.array(masses) / sum(masses)), np.uint32(words)
    chosen = [jax.jit(scheme)(seed, weights) for scheme in SCHEMES.values()]
    targets = np.full(12, target, np.float32)
    chosen += [backward_draws(name, seed, weights, targets, chosen[0])[0] for name in KERNELS]
    for indices in chosen:
        assert set(np.ravel(indices)) <= set(np.flatnonzero(weights))


@pytest.mark.parametrize("scheme", SCHEMES.values())
def test_a_gpu_resamples_as_a_cpu_does(scheme, request):
    arguments = np.uint32([3, 4]), np.float32(UNEVEN)
    expected = jax.jit(lambda *a: scheme(*a))(*arguments)
    request.getfixturevalue("as_on_a_gpu")
    np.testing.assert_array_equal(jax.jit(lambda *a: scheme(*a))(*arguments), expected)


@pytest.mark.integration
def test_the_sums_of_a_gpu_are_those_of_kalman(as_on_a_gpu):
    ys, exact = series(LG, 8), kalman.smooth(flat(LG), series(LG, 8))
    runs = over_keys(
        lambda key: pj.smooth(key, LG, ys, lambda a, b, y, u: (a * b, b), pj.PaRIS(401))
    )
    assert_unbiased(runs.value[0], np.sum(exact.mean[:-1] * exact.mean[1:] + exact.lag_cov))
    assert_unbiased(runs.value[1], np.sum(exact.mean[1:]))


@pytest.mark.slow
def test_a_long_vector_run_of_a_gpu_follows_the_exact_one(as_on_a_gpu):
    ys = series(VECTOR, 2603)
    ours, exact = (
        pj.online_em(VECTOR, smoother, frozen="C").run(KEY, ys).averaged
        for smoother in (pj.PaRIS(2001), pj.Exact())
    )
    # The bias of these particles is about 0.015, and their standard deviation too.
    np.testing.assert_allclose(flat(ours), flat(exact), atol=0.06)


@pytest.mark.integration
@pytest.mark.parametrize("size, rejects", [(2, True), (3, False)])
def test_the_default_kernel_follows_the_dimension(size, rejects):
    model = pj.models.VectorLinearGaussian(*[0.5 * np.eye(size)] * 4)
    previous = Particles(jnp.zeros((4, size)), jnp.zeros(4))
    law = BackwardLaw(model, None, previous, previous.values, jnp.arange(4))
    assert isinstance(pj.PaRIS().kernel(law), pj.AcceptReject) == rejects


class LowBound(pj.models.LinearGaussian):
    def log_transition_bound(self, x, u):
        return jnp.array(-3.0)


@pytest.mark.integration
def test_a_bound_that_is_too_low_is_counted_and_biases_nothing():
    ys, model = series(LG, 8), LowBound(0.8, 0.16, 0.81)
    runs = over_keys(lambda key: pj.smooth(key, model, ys, lambda a, b, y, u: a * b, pj.PaRIS()))
    exact = kalman.smooth(flat(LG), ys)
    assert np.all(runs.status.bound_violations == 7)
    assert_unbiased(runs.value, np.sum(exact.mean[:-1] * exact.mean[1:] + exact.lag_cov))


@pytest.mark.integration
def test_pairs_of_zero_density_are_never_drawn():
    model = pj.models.FiniteChain(np.roll(np.eye(30), 1, axis=1), np.zeros(30), np.ones(30))
    assert pj.smooth(KEY, model, series(SV, 20), lambda a, b, y, u: (a + 1) % 30 != b).value == 0


class Fanning(pj.models.LinearGaussian):
    def transition(self, x, u):
        return pj.distributions.Normal(x, jnp.exp(x))


def test_the_bound_is_the_highest_peak_among_the_predecessors():
    previous = Particles(jnp.asarray(STATES), jnp.full(12, -np.log(12)))
    law = BackwardLaw(Fanning(0.8, 1, 1), None, previous, previous.values, jnp.arange(12))
    assert law.log_bound() == pytest.approx(stats.norm.logpdf(0, scale=np.exp(-1)), abs=1e-5)


def test_a_vector_model_keeps_its_backward_draws_under_a_derivative():
    model, kept = pj.models.VectorLinearGaussian(*[0.5 * np.eye(3)] * 4), []
    jax.eval_shape(lambda traced: kept.append(pj.PaRIS().substitute_for(traced, None, True)), model)
    assert isinstance(kept[0], pj.PaRIS)
