"""Checks that need four devices, and so a process of their own: NAME [PORT PROCESS]."""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, PartitionSpec

import paris_jax as pj

YS = np.sin(np.arange(20.0))


def estimator(method=pj.online_em):
    return method(pj.models.StochasticVolatility(0.8, 0.1, 1), pj.PaRIS(32), burn_in=10)


def replicate():
    run, key = estimator().run, jax.random.key(0)
    plain = jax.vmap(run, (0, None))(jax.random.split(key, 5), YS)
    spread = pj.replicate(run, key, YS, 5)
    np.testing.assert_allclose(spread.history.phi, plain.history.phi, rtol=1e-4)


def talks_in_a_loop(text):
    """Only the entry point, which is printed last, is outside every loop."""
    return re.search(r"all-(reduce|gather|to-all)|collective-", text.split("\nENTRY")[0])


def on_mesh(kind, function, shape=(4,), runs=(8,)):
    def split():
        return jax.random.split(jax.random.key(0), runs)

    for _ in runs:
        function = jax.vmap(function)
    expected = jax.jit(function)(split())
    mesh = jax.make_mesh(shape, ("runs", "other")[: len(shape)], (kind,) * len(shape))
    with jax.set_mesh(mesh):
        keys = jax.jit(split, out_shardings=PartitionSpec("runs"))()
        program = jax.jit(function).lower(keys).compile()
        found = program(keys)
    assert not talks_in_a_loop(program.as_text())
    for ours, whole in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        for shard in ours.addressable_shards:
            np.testing.assert_allclose(shard.data, np.asarray(whole)[shard.index], 1e-3, 1e-4)


def meshes():
    for kind in (AxisType.Explicit, AxisType.Auto):
        on_mesh(kind, lambda key: estimator().run(key, YS))


def other_calls():
    model = pj.models.LinearGaussian(0.8, 1, 1)

    def simulated_and_filtered(key):
        return pj.filter(key, model, pj.simulate(key, model, 20)[1], num_particles=32).mean

    def score(key):
        return jax.grad(lambda at: pj.log_likelihood(key, at, YS, smoother=pj.PaRIS(32)))(model)

    for kind in (AxisType.Explicit, AxisType.Auto):
        on_mesh(kind, simulated_and_filtered, (2, 2), (2, 3))
        on_mesh(kind, score)
        on_mesh(kind, lambda key: estimator().run(key, YS).history, shape=(1,))
        on_mesh(kind, lambda key: estimator(pj.recursive_ml).run(key, YS).history)


class Shifted(pj.models.VectorLinearGaussian):
    """Traced anew, while JAX's own functions come from its cache."""


def one_mesh_after_another():
    key, ys, matrices = jax.random.key(0), np.stack([YS, YS], 1), [0.5 * np.eye(2)] * 4

    def run_of(kind):
        return pj.online_em(kind(*matrices), pj.PaRIS(32), frozen="C", burn_in=10).run

    on_mesh(AxisType.Explicit, lambda key: run_of(pj.models.VectorLinearGaussian)(key, ys).model)
    outside = pj.replicate(run_of(Shifted), key, ys, 5).model.A
    with jax.set_mesh(jax.make_mesh((4,), ("mine",))):
        inside = pj.replicate(run_of(Shifted), jax.random.key(0), ys, 5).model.A + 0
    np.testing.assert_allclose(inside, outside, rtol=1e-4)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        address = "127.0.0.1:" + sys.argv[2]
        jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
    assert jax.device_count() == 4
    globals()[sys.argv[1]]()
