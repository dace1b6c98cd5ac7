"""Frozen entries and nested fields, and structural zeros."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import grid
from helpers import KEY, LG, VECTOR, flat, seeded, series
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import paris_jax as pj
from paris_jax._estimators.m_step import check_m_step, m_step
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import check_frozen
from paris_jax._modelling.parameters import check_values

SMALL = pj.PaRIS(64, backward=pj.Metropolis())
ONWARD = pj.models.FiniteChain([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]], [0, 3, 6], [1, 1, 1])


class Tables(pj.StateSpaceModel):
    spread: jax.Array = pj.covariance(default=((2, 0, 0.5), (0, 3, -1), (0.5, -1, 4)))
    moves: jax.Array = pj.probabilities(default=((0.2, 0.3, 0.5), (0.1, 0.8, 0.1), (0.6, 0.2, 0.2)))
    scales: jax.Array = pj.positive(default=((1, 2, 3),) * 3)
    initial = transition = emission = staticmethod(LG.initial)


ENTRIES = [(name, i, j) for name in ("spread", "moves", "scales") for i, j in np.ndindex(3, 3)]


@pytest.mark.integration
@seeded(12)
@given(st.sets(st.sampled_from(ENTRIES), min_size=3, max_size=12), st.integers(0, 2**32 - 1))
def test_coordinates_move_just_the_free_entries_and_come_back(entries, seed):
    start = Tables()
    coordinates = Coordinates(check_frozen(start, [f"{n}[{i}, {j}]" for n, i, j in entries]))

    @jax.jit
    def there_and_back(shift):
        here = coordinates.vector_of(start)
        moved = coordinates.model_at_vector(here + shift[: len(here)], start)
        back = coordinates.vector_of(moved) - shift[: len(here)]
        return moved, coordinates.model_at_vector(back, start)

    moved, back = there_and_back(np.random.default_rng(seed).uniform(-0.2, 0.2, 21))
    check_values(moved)
    np.testing.assert_allclose(flat(back), flat(start), atol=1e-4)
    assert all(getattr(moved, n)[i, j] == getattr(start, n)[i, j] for n, i, j in entries)
    assert np.sum(moved.scales != start.scales) == 9 - sum(n == "scales" for n, _, _ in entries)


def gaussian_q(numbers, xs, ys):
    A, Q, C, R = numbers.reshape(4, 2, 2)
    misfits = xs[1:] - xs[:-1] @ A.T, (ys - xs @ C.T)[1:]
    laws = (stats.multivariate_normal(cov=(S + S.T) / 2) for S in (Q, R))
    return sum(law.logpdf(misfit).mean() for law, misfit in zip(laws, misfits, strict=True))


def chain_q(numbers, xs, ys):
    moves, (means, variances) = numbers[:9].reshape(3, 3), numbers[9:].reshape(2, 3)
    moves = moves / moves.sum(axis=1, keepdims=True)
    fits = stats.norm.logpdf(ys, means[xs], variances[xs] ** 0.5)[1:]
    return np.mean(np.log(moves[xs[:-1], xs[1:]]) + fits)


CYCLE = pj.models.FiniteChain(
    [[0.6, 0.4, 0], [0.2, 0.5, 0.3], [0.4, 0.1, 0.5]], [0, 3, 6], [1, 2, 1]
)


@pytest.mark.integration
@pytest.mark.parametrize(
    ("model", "q", "frozen", "held", "equalities"),
    [
        (
            VECTOR,
            gaussian_q,
            ("A[1, 0]", "Q[0,1]", "C[0]", "R[1, 1]"),
            [2, 5, 6, 8, 9, 15],
            lambda v: v[13] - v[14],
        ),
        (
            CYCLE,
            chain_q,
            ("transition_matrix[1, 1]", "means[0]"),
            [2, 4, 9],
            lambda v: v[:9].reshape(3, 3).sum(1) - 1,
        ),
    ],
    ids=["vector", "chain"],
)
def test_the_m_step_is_the_constrained_maximum(model, q, frozen, held, equalities):
    xs, ys = jax.device_get(pj.simulate(KEY, model, 100))
    terms = jax.vmap(lambda *step: model.statistics(*step, None))(xs[:-1], xs[1:], ys[1:])
    frozen = check_m_step(model, check_frozen(model, frozen))
    new = jax.jit(lambda s: m_step(model, s, frozen, True))(
        jax.tree.map(lambda t: t.mean(0), terms)
    )
    start = flat(model)
    floors = [0.01 if model is CYCLE or k % 8 in (4, 7) else None for k in range(len(start))]
    best = optimize.minimize(
        lambda numbers: -q(numbers, xs, ys),
        start,
        bounds=[(v, v) if k in held else (floors[k], None) for k, v in enumerate(start)],
        constraints={"type": "eq", "fun": equalities},
        method="SLSQP",
        tol=1e-12,
    )
    np.testing.assert_allclose(flat(new), best.x, atol=3e-3)


@pytest.mark.parametrize(
    "method",
    [
        pj.recursive_ml,
        pj.online_em,
        pj.block_online_em,
        pj.batch_em,
    ],
)
@pytest.mark.integration
def test_estimators_hold_entries_and_zeros(method):
    result = method(CYCLE, SMALL, frozen="means[1]").run(KEY, series(CYCLE, 150))
    for model in (result.model, result.averaged):
        assert np.flatnonzero(flat(model) == flat(CYCLE)).tolist() == [2, 10]


def test_em_keeps_the_values_of_a_regime_that_it_has_not_seen():
    far = eqx.tree_at(lambda m: m.means, ONWARD, jnp.array([0.0, 3, 60]))
    model = pj.batch_em(far, SMALL).run(KEY, np.repeat([0, 3], 10) + np.sin(np.arange(20))).model
    assert model.means[2] == 60 and model.transition_matrix[0, 2] == 0 and model.means[1] != 3


@pytest.mark.integration
def test_a_probability_that_tends_to_zero_does_not_stop_em():
    start = eqx.tree_at(lambda m: m.transition_matrix, CYCLE, jnp.full((3, 3), 1 / 3))
    result = pj.online_em(start, SMALL, frozen="means[1]").run(KEY, series(CYCLE, 8000))
    assert result.model.transition_matrix[0, 2] < 1e-6 and result.status.ok


class Learned(pj.models.LinearGaussian):
    network: eqx.nn.MLP

    def transition(self, x, u):
        return super().transition(self.network(x), u)


@pytest.mark.integration
def test_nested_fields_are_held_or_em_says_what_it_needs():
    model = Learned(0.8, 0.16, 0.81, eqx.nn.MLP("scalar", "scalar", 2, 1, jnp.tanh, key=KEY))
    frozen = "network.layers[0].bias", "network.layers[1]", "network.layers[0].weight[1, 0]"
    new = pj.recursive_ml(model, SMALL, frozen=frozen).run(KEY, series(LG, 80)).model
    before, after = (flat(m.network.layers) for m in (model, new))
    assert np.flatnonzero(before != after).tolist() == [0]
    with pytest.raises(TypeError, match="q_function"):
        pj.online_em(model, frozen=frozen)


def test_fit_keeps_structural_zeros_and_finds_the_maximum():
    rng = np.random.default_rng(0)
    data = [rng.normal(np.repeat([0, 3, 6], rng.geometric(0.1, 3))) for _ in range(6)]

    def log_likelihood(numbers):
        (a, b), means = numbers[:2], [numbers[2], 3, numbers[3]]
        moves = np.array([[a, 1 - a, 0], [0, b, 1 - b], [0, 0, 1]])
        chains = (
            grid.Chain(None, np.ones(3) / 3, moves, stats.norm.logpdf(np.c_[ys], means))
            for ys in data
        )
        return sum(chain.filter()[0] for chain in chains)

    bounds = [(0.01, 0.99)] * 2 + [(-9, 9)] * 2
    best = optimize.minimize(lambda v: -log_likelihood(v), [0.8, 0.8, 0, 6], bounds=bounds)
    fitted = pj.fit(KEY, ONWARD, data, frozen=("variances", "means[1]"), progress=False)
    assert fitted.converged and fitted.num_parameters == 4
    assert log_likelihood(flat(fitted.model)[[0, 4, 9, 11]]) > -best.fun - 0.1
    assert str(fitted).count("fixed") == 5 + 1 + 3


@pytest.mark.integration
def test_an_estimate_that_ends_at_zero_is_not_called_fixed():
    chain = pj.models.FiniteChain([[0.5, 0.5], [0.5, 0.5]], [0, 9], [1, 1])
    ys = np.tile([0, 9, 9, 0, 9], 20) + np.sin(np.arange(100))
    with pytest.warns(pj.StatusWarning, match="edge"):
        fitted = pj.fit(KEY, chain, ys, frozen="variances", smoother=pj.PaRIS(500), progress=False)
    assert fitted.model.transition_matrix[0, 0] < 1e-3 and str(fitted).count("fixed") == 2


def test_the_values_of_a_dict_are_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="`frozen` is a dict"):
        pj.online_em(LG, frozen={"a": 0.0})
    with pytest.warns(UserWarning) as caught:
        pj.fit(KEY, LG, [0.1, 0.5, 0.2], frozen={"a": 0.0}, max_sweeps=1, progress=False)
    assert "`frozen` is a dict" in str(caught[0].message)
