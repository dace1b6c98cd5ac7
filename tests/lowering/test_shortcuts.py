"""Each shortcut that is read from a model's code agrees with the plain computation."""

import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import seeded

from paris_jax._analysis.derivatives import in_either_mode
from paris_jax._analysis.jumps import has_moving_jump
from paris_jax._analysis.polynomials import if_constant, why_not_polynomial
from paris_jax._analysis.sharing import value_and_shared_grad
from paris_jax._modelling.linearity import Linear, why_not_linear
from paris_jax.distributions import Normal


def with_rule(function, slope, reverse=False):
    if not reverse:
        wrapped = jax.custom_jvp(function)
        wrapped.defjvp(lambda xs, ts: (wrapped(*xs), slope(*xs) * ts[0]))
        return wrapped
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (wrapped(x), x), lambda x, g: (slope(x) * g,))
    return wrapped


def cube_root(x):
    def far(root):
        return jnp.any(jnp.abs(root**3 + root - x) > 1e-12)

    return jax.lax.while_loop(far, lambda r: r - (r**3 + r - x) / (3 * r**2 + 1), x)


def matrix(p):
    return jnp.outer(p, p) + 2 * jnp.eye(2)


# From a vector v and the parameters p to another vector. These are linear in v.
LINEAR = {
    "scale": lambda v, p: p * v,
    "shift": lambda v, p: v - jnp.exp(p),
    "divide": lambda v, p: v / (1 + p**2),
    "product": lambda v, p: matrix(p) @ v,
    "solve": lambda v, p: jnp.linalg.solve(matrix(p), v),
    "cholesky": lambda v, p: jnp.linalg.cholesky(matrix(p)) @ v,
    "triangle": lambda v, p: jax.scipy.linalg.solve_triangular(matrix(p), v),
    "reverse": lambda v, p: v[::-1],
    "roll": lambda v, p: jnp.roll(v, 1) + v / 2,
    "cumsum": lambda v, p: jnp.cumsum(v),
    "set": lambda v, p: v.at[0].set(p[1] * v.sum()),
    "gather": lambda v, p: v[jnp.argsort(p)],
    "pad": lambda v, p: jnp.pad(v, 1)[:2] + v,
    "convolve": lambda v, p: jnp.convolve(v, p, "same"),
    "where": lambda v, p: jnp.where(p > 0, v, -2 * v),
    "cond": lambda v, p: jax.lax.cond(p[0] > 0, jnp.flip, lambda v: p * v, v),
    "loop": lambda v, p: jax.lax.fori_loop(0, 3, lambda k, a: a + p * a[::-1] / 3, v),
    "checkpoint": lambda v, p: jax.checkpoint(jnp.multiply)(v, p),
    "rotation": lambda v, p: (jnp.exp(1j * matrix(p)) @ (v + 1j * v[::-1])).imag,
    "fourier": lambda v, p: jnp.fft.ifft(jnp.fft.fft(v) * jnp.fft.fft(p)).real,
    "guard": lambda v, p: eqx.error_if(p, p[0] > 99, "too large") * v,
    "forward rule": lambda v, p: with_rule(lambda a: a / 2, lambda a: 0.5)(p * v),
    "reverse rule": lambda v, p: with_rule(lambda a: 2 * a, lambda a: 2.0, reverse=True)(p * v),
    "open loop": lambda v, p: jax.lax.while_loop(
        lambda a: a[0] < 2, lambda a: (a[0] + 1, p * a[1]), (0, v)
    )[1],
}
CURVED = {
    "square": lambda v, p: p * v**2 / 9,
    "tanh": lambda v, p: jnp.tanh(matrix(p) @ v),
    "far clip": lambda v, p: jnp.clip(v, -50, 50),
    "hinge": lambda v, p: jnp.where(v > p, v - p, 0),
    "softmax": lambda v, p: jax.nn.softmax(p * v),
    "probit": lambda v, p: jax.scipy.special.ndtr(v - p),
    "state in a matrix": lambda v, p: jnp.linalg.solve(matrix(p * v), p),
    "sort": lambda v, p: jnp.sort(p * v),
    "test for NaN": lambda v, p: jnp.where(jnp.isnan(jnp.log(v + 3)), 0, v),
    "growing loop": lambda v, p: jax.lax.fori_loop(0, 2, lambda k, a: a * v / 9, p),
    "sine by a rule": lambda v, p: with_rule(jnp.sin, jnp.cos)(p * v),
    "implicit": lambda v, p: with_rule(cube_root, lambda a: 1 / (3 * ROOT(a) ** 2 + 1), True)(
        p * v
    ),
}
ROOT = with_rule(cube_root, lambda a: 1 / (3 * ROOT(a) ** 2 + 1))
OPERATIONS = LINEAR | CURVED
POINT, STATES = np.array([0.9, -0.6]), np.array([[0.3, -1.1], [-7.0, 2.0], [80.0, -60.0]])


def composed(names):
    def function(v, p):
        for name in names:
            v = OPERATIONS[name](v, p)
        return v

    return function


def check_shortcuts(names):
    function, steps = composed(names), 1e-6 * np.eye(2)

    def law(x):
        return Normal(function(x, POINT), 1.0)

    def density(p, x):
        return jnp.sum(jnp.cos(function(x, p) / 9))

    is_linear = why_not_linear("", law, STATES[0]) is None
    assert is_linear == all(name in LINEAR for name in names), names

    @jax.jit
    def both_ways(p, x):
        differences = jax.vmap(lambda h: density(p + h, x) - density(p - h, x))(steps) / 2e-6
        forward = jax.jacfwd(in_either_mode(density))(p, x)
        found = [value_and_shared_grad(density, p, x)[1], forward], [differences] * 2
        if is_linear:
            offset, slope, _ = Linear.of(law, x)
            found[0].append(offset + slope @ x), found[1].append(law(x).loc)
        return found

    for x in STATES[: 3 if is_linear else 2]:
        np.testing.assert_allclose(*both_ways(POINT, x), rtol=1e-5, atol=1e-6, err_msg=str(names))


@pytest.mark.parametrize("number", range(6))
@pytest.mark.parametrize("is_curved", [False, True])
def test_models_that_between_them_use_every_operation_are_read_rightly(number, is_curved):
    rng = np.random.default_rng(int(is_curved))
    linear, curved = (rng.permutation(list(kind))[number::6].tolist() for kind in (LINEAR, CURVED))
    with jax.enable_x64(True):
        check_shortcuts(linear[:1] + curved if is_curved else linear)


@pytest.mark.slow
@seeded(100)
@hypothesis.given(st.lists(st.sampled_from(list(OPERATIONS)), min_size=1, max_size=5))
def test_a_random_model_is_read_rightly(names):
    with jax.enable_x64(True):
        check_shortcuts(names)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_rule_counts_only_once_its_values_confirm_it(reverse):
    halved = with_rule(lambda a: a, lambda a: 0.5, reverse)
    assert "custom derivative" in why_not_polynomial(halved, np.float32(0), 1)
    assert "custom derivative" in why_not_polynomial(lambda x: x * halved(x), np.float32(0), 2)
    right = with_rule(lambda a: a, lambda a: 1.0, reverse)
    assert why_not_polynomial(right, np.float32(0), 1) is None
    assert why_not_polynomial(lambda x: x * (x - 3), np.float32(0), 2) is None


@pytest.mark.parametrize("test", [jnp.isnan, jnp.isfinite, jnp.nan_to_num, lambda u: u == u])
def test_what_tests_an_input_for_a_gap_is_not_constant(test):
    assert if_constant(test, np.float32(1), fixed=True) is None


@pytest.mark.parametrize(
    ("function", "moves"),
    [
        (lambda p, x: jnp.where(x[0] > p[0], 2.0, -2.0), True),
        (lambda p, x: x / 9 + jnp.sign(x @ p - 300), True),
        (lambda p, x: jnp.floor(p * x), True),
        (lambda p, x: jnp.where(x > 0, p, -p) + CURVED["hinge"](x, p), False),
        (lambda p, x: CURVED["probit"](x, p) + jnp.exp(p * x) + jnp.sin(p * x), False),
        (lambda p, x: CURVED["state in a matrix"](x, p) + jnp.interp(x, jnp.cumsum(p), p), False),
    ],
)
def test_a_threshold_that_a_parameter_moves_is_found(function, moves):
    assert has_moving_jump(function, np.float32(POINT), np.float32(STATES[0])) == moves


def test_a_check_that_cannot_run_is_not_passed():
    right = with_rule(lambda a: a, lambda a: 1.0)

    def guarded(x):
        return right(x) * eqx.error_if(jnp.ones(()), jnp.ones(()) > 0, "refused")

    assert "could not be confirmed" in why_not_polynomial(guarded, np.float32(0), 1)
