"""Solvers and networks of other libraries inside a model, and rules that are no derivatives."""

import diffrax
import equinox as eqx
import flax.linen
import flax.nnx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from exact import kalman
from exact.textbook_filter import extended_kalman
from helpers import KEY, LG, assert_unbiased, flat, over_keys, series, with_methods
from jax.experimental.ode import odeint
from scipy import integrate, optimize

import paris_jax as pj
from paris_jax.distributions import Diffusion, Normal

EXTENDED = pj.ExtendedKalman()
YS = np.cos(0.294 * np.arange(80)) + 0.05 * np.random.default_rng(0).normal(size=80)


def rates(x, gravity):
    return jnp.array([x[1], -gravity * jnp.sin(x[0])])


def by_diffrax(x, gravity, first=0.05, **options):
    term = diffrax.ODETerm(lambda t, x, gravity: rates(x, gravity))
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 0.1, first, x, gravity, **options).ys[-1]


def by_root(x, gravity):
    """Steps of the implicit midpoint rule."""

    def step(x, _):
        def miss(z, given):
            return z - given[0] - 0.005 * rates((z + given[0]) / 2, given[1])

        return optimistix.root_find(
            miss, optimistix.Newton(1e-4, 1e-5), x, (x, gravity)
        ).value, None

    return jax.lax.scan(step, x, length=20)[0]


SOLVERS = {
    "fixed": by_diffrax,
    "adaptive": lambda *a: by_diffrax(
        *a, None, stepsize_controller=diffrax.PIDController(1e-5, 1e-6)
    ),
    "odeint": lambda x, g: odeint(lambda x, t, g: rates(x, g), x, jnp.array([0, 0.1]), g)[-1],
    "root": by_root,
}


def pendulum(solver, gravity):
    class Pendulum(pj.StateSpaceModel):
        gravity: float = pj.positive()

        def initial(self, u):
            return Normal(jnp.array([1.0, 0]), 0.1)

        def transition(self, x, u):
            return Normal(SOLVERS[solver](x, self.gravity), 0.02)

        def emission(self, x, u):
            return Normal(x[0], 0.05)

    return Pendulum(gravity)


def by_scipy(gravity, ys=YS):
    def with_slope(t, z):
        slope = np.array([[0, 1], [-gravity * np.cos(z[0]), 0]]) @ z[2:].reshape(2, 2)
        return [z[1], -gravity * np.sin(z[0]), *slope.ravel()]

    def move(mean, t):
        z = integrate.solve_ivp(with_slope, (0, 0.1), [*mean, 1, 0, 0, 1], rtol=1e-8, atol=1e-8).y
        return z[:2, -1], z[2:, -1].reshape(2, 2), 4e-4 * np.eye(2)

    return extended_kalman(ys, [1, 0], 0.01 * np.eye(2), move, lambda m, t: (m[0], [1, 0], 0.0025))


@pytest.mark.parametrize(
    "solver", [pytest.param(a, marks=[pytest.mark.integration] * (a != "odeint")) for a in SOLVERS]
)
def test_a_solver_serves_in_the_extended_filter(solver):
    found = pj.filter(KEY, pendulum(solver, 9.5), YS, smoother=EXTENDED)
    assert found.log_likelihood == pytest.approx(by_scipy(9.5), abs=0.03)


@pytest.mark.integration
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("smoother", [EXTENDED, pj.UnscentedKalman(), None], ids=type)
def test_the_score_passes_through_a_solver(solver, smoother):
    def score(key):
        return jax.grad(pj.log_likelihood, 1)(key, pendulum(solver, 9.5), YS[:30], smoother).gravity

    exact = (by_scipy(9.51, YS[:30]) - by_scipy(9.49, YS[:30])) / 0.02
    runs = over_keys(score, 8)
    assert abs(runs.mean() - exact) < 0.03 * exact + 4.5 * runs.std() / 8**0.5


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_estimators_pass_through_a_solver(solver):
    best = optimize.minimize_scalar(lambda g: -by_scipy(g), bounds=(9, 11), options={"xatol": 1e-3})
    found = pj.fit(KEY, pendulum(solver, 9.5), YS, progress=False)
    assert found.converged and by_scipy(float(found.model.gravity)) > -best.fun - 0.05
    for smoother in (None, EXTENDED):
        online = pj.recursive_ml(pendulum(solver, 9.5), smoother).run(KEY, YS)
        assert by_scipy(float(online.averaged.gravity)) > -best.fun - 1


class WithLinen(pj.models.LinearGaussian):
    weights: dict = eqx.field(kw_only=True)

    def transition(self, x, u):
        hidden = flax.linen.Dense(1, use_bias=False).apply(self.weights, x[None])[0]
        return Normal(jax.nn.relu(hidden + 9) - 9, self.state_var**0.5)


class WithNnx(pj.models.LinearGaussian):
    layer: flax.nnx.Module = eqx.field(kw_only=True)

    def transition(self, x, u):
        hidden = self.layer(x[None])[0]
        return Normal(jax.nn.relu(hidden + 9) - 9, self.state_var**0.5)


@pytest.mark.integration
@pytest.mark.parametrize("kind", ["linen", "nnx"])
def test_a_flax_module_is_learned(kind):
    """Each network is a linear map in disguise, so Kalman's filter has the answer."""
    ys = series(LG, 400, gaps=[0])

    def exact(slope):
        return extended_kalman(
            ys, 0, 0.16 / 0.36, lambda m, t: (slope * m, slope, 0.16), lambda m, t: (m, 1, 0.81)
        )

    layer = flax.nnx.Linear(
        1, 1, use_bias=False, kernel_init=jax.nn.initializers.constant(0.5), rngs=flax.nnx.Rngs(0)
    )
    weights = {"params": {"kernel": jnp.full((1, 1), 0.5)}}
    model = (
        WithLinen(*flat(LG), weights=weights)
        if kind == "linen"
        else WithNnx(*flat(LG), layer=layer)
    )
    best, frozen = (
        -optimize.minimize_scalar(lambda a: -exact(a), bounds=(0, 1)).fun,
        ("a", "state_var", "obs_var"),
    )
    assert pj.log_likelihood(KEY, model, ys, pj.UnscentedKalman()) == pytest.approx(
        exact(0.5), abs=0.01
    )
    assert (
        exact(flat(pj.fit(KEY, model, ys, frozen=frozen, progress=False).model)[-1]) > best - 0.01
    )
    for smoother in (None, EXTENDED)[: 1 + (kind == "nnx")]:
        online = pj.recursive_ml(model, smoother, frozen=frozen).run(KEY, ys)
        assert exact(flat(online.averaged)[-1]) > best - 1


def with_rule(function, slope):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), x), lambda x, g: (slope(x) * g,))
    return wrapped


def ruled(function, slope):
    rule = with_rule(function, slope)
    return jax.tree.map(
        jnp.asarray,
        with_methods(transition=lambda m, x, u: Normal(rule(m.a) * x, m.state_var**0.5)),
    )


def test_a_rule_is_obeyed_where_the_code_itself_has_no_derivative():
    def by_bisection(a):
        def halve(_, ends):
            middle = ends.mean()
            return jnp.where(middle < a, ends.at[0].set(middle), ends.at[1].set(middle))

        return jax.lax.fori_loop(0, 24, halve, jnp.array([-2.0, 2.0]))[0]

    ys, model = series(LG, 20), ruled(by_bisection, jnp.ones_like)
    found = jax.jacfwd(pj.log_likelihood, 1)(KEY, model, ys)
    np.testing.assert_allclose(flat(found), kalman.score(flat(LG), ys), rtol=2e-3)


@pytest.mark.parametrize("smoother", [None, pj.PaRIS()])
@pytest.mark.integration
def test_a_rule_that_is_no_derivative_gives_a_value_but_no_score(smoother):
    ys, model = series(LG, 20), ruled(lambda a: a, lambda a: 0.5)
    with pytest.raises(ValueError, match=r"not the derivative.*pj.fit"):
        jax.grad(pj.log_likelihood, 1)(KEY, model, ys, smoother)
    both = jax.value_and_grad(lambda model, key: pj.log_likelihood(key, model, ys, smoother))
    values, scores = over_keys(lambda key: both(model, key))
    assert_unbiased(np.exp(values - kalman.smooth(flat(LG), ys).log_likelihood), 1)
    assert np.isnan(scores.a).all()


@pytest.mark.integration
def test_a_straight_through_rule_is_refused_by_what_needs_it_and_fit_goes_without():
    rounded = with_rule(lambda x: jnp.round(4 * x) / 4, jnp.ones_like)
    model, ys = (
        with_methods(transition=lambda m, x, u: Normal(rounded(m.a * x), 0.4)),
        series(LG, 100),
    )
    with pytest.raises(ValueError, match="not the derivative"):
        pj.filter(KEY, model, ys, smoother=EXTENDED)
    model, frozen = ruled(lambda a: a, lambda a: -1.0), ("state_var", "obs_var")
    with pytest.raises(ValueError, match="not the derivative"):
        pj.recursive_ml(model, frozen=frozen).run(KEY, ys)
    found, best = (pj.fit(KEY, a, ys, frozen=frozen, progress=False) for a in (model, LG))
    assert kalman.smooth(flat(found.model), ys).log_likelihood > best.log_likelihood - 0.3


@pytest.mark.integration
def test_a_wrong_rule_in_the_drift_of_a_diffusion_is_refused():
    def with_slope(slope):
        rule = with_rule(lambda x: -x, lambda x: slope)
        return with_methods(
            transition=lambda m, x, u: Diffusion(x, lambda x, t: rule(x), lambda x, t: 0.4, 0.2)
        )

    with pytest.raises(ValueError, match="not the derivative"):
        pj.filter(KEY, with_slope(1.0), YS, smoother=EXTENDED)
    assert pj.filter(KEY, with_slope(-1.0), YS, smoother=EXTENDED).status.ok
