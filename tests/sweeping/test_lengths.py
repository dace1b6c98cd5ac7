"""Outside `jit`, a series of a new length needs no new program, and its padding changes nothing."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, LG, SV, flat, series

import paris_jax as pj

EXACT, YS, SMALL = pj.Exact(), series(LG, 60), pj.PaRIS(50, backward=pj.Metropolis())
EM = pj.online_em(LG, SMALL, burn_in=5, record_every=7)


@contextlib.contextmanager
def compilations():
    found = []

    def listen(event, seconds, **details):
        found.extend([details] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


def fit(model, ys, **options):
    return pj.fit(KEY, model, ys, progress=False, **options)


QUICK = {
    "run": lambda ys: EM.run(KEY, ys, passes=2),
    "simulate": lambda ys: pj.simulate(KEY, LG, len(ys)),
    "smooth_states": lambda ys: pj.smooth_states(KEY, LG, ys, smoother=EXACT),
}
OTHERS = {
    "resume": lambda ys: EM.resume(EM.init(KEY, 0.0), ys),
    "score": lambda ys: jax.grad(pj.log_likelihood, 1)(
        KEY, jax.tree.map(jnp.asarray, LG), ys, EXACT
    ),
    "particle score": lambda ys: jax.grad(pj.log_likelihood, 1)(KEY, LG, ys, SMALL),
    "filter": lambda ys: pj.filter(KEY, LG, ys, quantiles=(0.5,)),
    "predict": lambda ys: pj.predict(KEY, LG, ys, smoother=EXACT),
    "sample_paths": lambda ys: pj.sample_paths(KEY, LG, ys, 3, smoother=SMALL),
}
ON_THE_HOST = {
    "stream": lambda ys: pj.stream(EM, KEY, [ys], progress=False),
    "fit": lambda ys: fit(LG, ys, frozen="obs_var").forecast(KEY, 2),
    "quadrature": lambda ys: fit(LG, ys, frozen=("obs_var", "state_var"), method="quadrature"),
    "laplace": lambda ys: fit(LG, ys, frozen="obs_var", method="laplace"),
    "particles": lambda ys: fit(SV, ys, frozen=("phi", "sigma2"), smoother=SMALL),
}
CALLS = QUICK | OTHERS | ON_THE_HOST


def marked(names):
    return [pytest.param(a, marks=[pytest.mark.integration] * (a not in QUICK)) for a in names]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", marked(CALLS))
def test_a_new_length_compiles_nothing(name):
    CALLS[name](YS[:50])
    with compilations() as found:
        CALLS[name](YS[:57])
    assert found == []
    with compilations() as found:
        jax.jit(lambda x: x)(0)
    assert found


@pytest.mark.parametrize("name", marked(QUICK | OTHERS))
def test_padding_changes_nothing(name):
    eager, traced = CALLS[name](YS[:50]), jax.jit(CALLS[name])(YS[:50])
    np.testing.assert_allclose(flat(eager), flat(traced), rtol=1e-4, atol=1e-5)
