"""What JAX would silently make of an input is refused, and what does no harm passes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import kalman
from helpers import KEY, LG, changed, flat, series, with_methods

import paris_jax as pj
from paris_jax.distributions import Normal

YS, STEPS = series(LG, 120), np.arange(120)
MONTHS, SECONDS = STEPS % 12 + 1, 1_700_000_000 + 3600 * STEPS
SIZES = np.random.default_rng(0).integers(20_000, 90_000, 120)


def exact(ys=YS):
    return pytest.approx(kalman.smooth(flat(LG), ys).log_likelihood, abs=0.02)


def adding(effect):
    return with_methods(emission=lambda m, x, u: Normal(x + effect(u, jnp), 0.9))


def daily(u, np):
    return 50 * np.sin(2 * np.pi * u / 86400)


def by_month(u, np):
    return np.arange(12.0)[u]


# The effect of an input; one that JAX spoils; the one that the message advises; and its words.
FAULTS = {
    "index": (by_month, MONTHS, MONTHS - 1, "index 11: .*out of range"),
    "take": (lambda u, np: np.take(np.arange(12.0), u), MONTHS, MONTHS - 1, "out of range"),
    "dummies": (
        lambda u, _: jnp.zeros(12).at[u].set(1) @ jnp.ones(12),
        MONTHS,
        0 * MONTHS,
        "out of range",
    ),
    "square": (lambda u, np: 1e-9 * u**2, SIZES, SIZES * 1.0, "as floats"),
    "bytes": (lambda u, np: (u - 6) / 9, np.uint8(MONTHS), MONTHS * 1.0, "as floats"),
    "float times": (daily, SECONDS * 1.0, SECONDS - 1.7e9, "Subtract the first"),
    "whole times": (daily, SECONDS, SECONDS - SECONDS[0], "Subtract the first"),
    "missing": (lambda u, np: u, changed(YS, 7, np.nan), YS, "index 7: .*missing"),
    "threshold": (lambda u, np: 1.0 * (u > 0), changed(YS, 7, np.nan), YS, "index 7: .*missing"),
}
QUICK = "index", "square", "float times", "threshold"


@pytest.mark.parametrize(
    "name", [pytest.param(a, marks=[pytest.mark.integration] * (a not in QUICK)) for a in FAULTS]
)
def test_a_spoilt_input_is_refused_and_the_cure_works(name):
    effect, wrong, cure, words = FAULTS[name]
    ys, model = YS + np.array([effect(u, np) for u in cure]), adding(effect)
    with pytest.raises(ValueError, match=words):
        pj.log_likelihood(KEY, model, ys, inputs=wrong)
    assert pj.log_likelihood(KEY, model, ys, inputs=cure) == exact()


@pytest.mark.integration
@pytest.mark.parametrize("name", FAULTS)
def test_inside_jit_the_status_objects(name):
    effect, wrong, cure, words = FAULTS[name]
    ys, live = YS + np.array([effect(u, np) for u in cure]), pj.online_filter(adding(effect))
    run = jax.jit(lambda us: live.run(KEY, ys, inputs=us))
    assert words.partition(".*")[2] in run(wrong).status.message and run(wrong).status.bad_inputs
    assert run(cure).status.ok and run(cure).log_likelihood == exact()


@pytest.mark.integration
def test_every_call_refuses_an_index_out_of_range():
    model, live = adding(by_month), pj.online_filter(adding(by_month))
    state = live.init(KEY, 0.0, 1)
    for call in (
        lambda: pj.simulate(KEY, model, 120, inputs=MONTHS),
        lambda: pj.forecast(KEY, state, 120, inputs=MONTHS),
        lambda: pj.predict(KEY, model, YS, inputs=MONTHS),
        lambda: pj.fit(KEY, model, pj.Panel([YS, YS]), inputs=[MONTHS - 1, MONTHS], per_unit="a"),
        lambda: pj.stream(live, KEY, [YS], inputs=[MONTHS], progress=False),
        lambda: pj.replicate(live.run, KEY, YS, inputs=MONTHS),
        lambda: live.init(KEY, 0.0, 12),
        lambda: live.step(state, 0.0, 12),
        lambda: live.resume(state, YS, inputs=MONTHS),
    ):
        with pytest.raises(ValueError, match="out of range"):
            call()
    assert [bool(jax.jit(live.step)(state, 0.0, u)[0].status.ok) for u in (11, 12)] == [True, False]


@pytest.mark.integration
@pytest.mark.parametrize(
    ("effect", "us"),
    [
        (lambda u, np: np.where(u < 12, jnp.arange(12.0)[u], 0), MONTHS),
        (lambda u, np: daily(u % 86400, np), SECONDS),
        (lambda u, np: u / 3e8, 3e8 + 1e5 * STEPS + 0.5),
        (lambda u, np: 1.0 * (u == 2008), 2000.0 + STEPS // 12),
        (lambda u, np: np.where(np.isnan(u), 2, u), changed(YS, 7, np.nan)),
    ],
    ids=["guarded", "remainder", "population", "year", "handled"],
)
def test_what_does_no_harm_passes(effect, us):
    ys = YS + np.array([effect(u, np) for u in us])
    assert pj.log_likelihood(KEY, adding(effect), ys, inputs=us) == exact()


def test_a_lag_past_the_presample_is_refused():
    methods = {
        "presample": lambda m: jnp.zeros(1),
        "emission": lambda m, x, u: Normal(x + u.past[1], 1),
    }
    with pytest.raises(ValueError, match="a row for each lag"):
        pj.filter(KEY, type("Echo", (type(LG), pj.FeedbackModel), methods)(0.8, 1, 1), YS)


def test_inputs_that_nothing_reads_are_refused():
    with pytest.raises(ValueError, match="leave `inputs` out"):
        pj.filter(KEY, LG, YS, inputs=STEPS)
    total = pj.smooth(KEY, LG, YS, lambda x_prev, x, y, u: u, inputs=STEPS * 1.0).value
    assert total == pytest.approx(STEPS.sum())


@pytest.mark.integration
def test_an_input_may_be_missing_where_it_is_not_needed():
    """Here with its observation, and as the time before the first."""
    model = with_methods(
        transition=lambda m, x, u: Normal(m.a ** u[0] * x, m.state_var**0.5),
        emission=lambda m, x, u: Normal(x + u[1], m.obs_var**0.5),
    )
    ys, us = (
        changed(YS, 7, np.nan),
        np.c_[changed(np.ones(120), 0, np.nan), changed(np.zeros(120), 7, np.nan)],
    )
    both = jax.jit(jax.value_and_grad(lambda m, us: pj.log_likelihood(KEY, m, ys, inputs=us)))
    value, score = both(jax.tree.map(jnp.asarray, model), us)
    assert value == exact(ys)
    np.testing.assert_allclose(flat(score), kalman.score(flat(LG), ys), rtol=5e-3)
    assert np.flatnonzero(np.isnan(pj.predict(KEY, model, ys, inputs=us).mean)).tolist() == [7]


@pytest.mark.integration
def test_an_index_with_a_missing_row_is_told_its_cure():
    ys, months = changed(YS, 7, np.nan), changed(MONTHS - 1.0, 7, np.nan)
    with pytest.raises(TypeError, match=r"astype\(int\)"):
        pj.filter(KEY, adding(by_month), ys, inputs=months)
    model = adding(lambda u, np: by_month(u.astype(int), np))
    assert pj.log_likelihood(KEY, model, ys + months, inputs=months) == exact(ys)
