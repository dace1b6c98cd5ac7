"""Independent runs, spread over all devices."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PRNGKeyArray, PyTree

from paris_jax._core import trees
from paris_jax._core.arguments import check_count, check_storage
from paris_jax._core.conversion import as_numbers
from paris_jax._core.keys import check_key
from paris_jax._core.meshes import call_apart, laid_out
from paris_jax._estimators.estimator import Estimator
from paris_jax._modelling.feedback import own_input
from paris_jax._sweeping.inputs import check_aligned, read_inputs
from paris_jax._sweeping.panels import read_several
from paris_jax._sweeping.status import report

_MAX_RUNS = 2**20


def replicate(
    run: Callable[..., PyTree], key: PRNGKeyArray, ys: Any, num_runs: int = 20, **options: Any
) -> PyTree:
    """Independent runs, computed on all devices of all processes.

    Every process must make the same call, and each gets all the results. Under `jax.set_mesh` it
    uses that mesh. Inside `jit`, it is a plain `jax.vmap`.

    Args:
        run: A function of a key and a series, such as an estimator's `run`.
        key: The runs get `jax.random.split(key, num_runs)`.
        ys: The series that all runs share.
        num_runs: Any number, whatever that of the devices.
        options: Further keywords of `run`, such as `inputs` and `passes`.

    Returns:
        The results with a leading axis of runs, as from `jax.vmap`.

    Example:
        >>> pj.replicate(pj.online_em(model).run, key, ys, num_runs=4).averaged.a.shape
        (4,)
    """
    check_key(key)
    num_runs = check_count("num_runs", num_runs, 1, _MAX_RUNS)
    if not callable(run):
        raise TypeError(f"`run` is {run!r}. Pass a function of (key, ys), such as estimator.run.")
    ys, options = _read_data(run, ys, options)
    keys = jax.random.split(key, num_runs)
    if jax.device_count() == 1 or trees.is_traced((keys, ys, options)):
        results = _run_all(run, keys, ys, options)
    else:
        results = _run_on_devices(run, keys, ys, options)
    if hasattr(results, "status"):
        report(results.status)
    return results


def _read_data(run: Any, ys: Any, options: dict[str, Any]) -> tuple[PyTree, dict[str, Any]]:
    """Check the data while their values can still be seen."""
    if isinstance(estimator := getattr(run, "__self__", None), Estimator):
        data = read_several(estimator.internals.start, ys, options.get("inputs"))
        ys, us = [series.ys for series in data], [own_input(series.us) for series in data]
        inputs = us[0] if len(data) == 1 or us[0] is None else us
        return ys[0] if len(data) == 1 else ys, {**options, "inputs": inputs}
    check_aligned(ys, options.get("inputs"))
    dtype = jnp.result_type(float)
    if "inputs" in options:
        options = {**options, "inputs": read_inputs("inputs", options["inputs"], dtype)}
    ys = jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array) else as_numbers("ys", leaf, dtype),
        ys,
        is_leaf=lambda node: isinstance(node, list),
    )
    return ys, options


@eqx.filter_jit
def _run_all(
    run: Callable[..., PyTree], keys: PRNGKeyArray, ys: PyTree, options: dict[str, Any]
) -> PyTree:
    def one(key: PRNGKeyArray, ys: PyTree, options: dict[str, Any]) -> PyTree:
        return run(key, ys, **options)

    results = jax.vmap(lambda key: call_apart(one, key, ys, options))(keys)
    cure = "Lower `num_runs`, or raise `record_every`."
    check_storage("The results", trees.num_elements(results), cure)
    return results


def _run_on_devices(run: Callable[..., PyTree], keys: PRNGKeyArray, *data: Any) -> PyTree:
    """The last run is repeated to fill the devices."""
    mesh, num_runs = jax.sharding.get_mesh(), len(keys)
    mesh = Mesh(np.array(jax.devices()), ("runs",)) if mesh.empty else mesh
    padded = np.minimum(np.arange(num_runs + -num_runs % mesh.size), num_runs - 1)
    on_host = jax.device_get(trees.Packed((keys[padded], *data)))
    with jax.set_mesh(mesh):
        everywhere = _run_and_share(run, on_host)
    # By way of the host, so that the results are tied to no device, and suit the caller's own mesh.
    results = jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0))[:num_runs], everywhere)
    return jax.tree.map(jnp.asarray, results).unpack()


@eqx.filter_jit
def _run_and_share(run: Callable[..., PyTree], arguments: trees.Packed) -> trees.Packed:
    keys, *data = arguments.unpack()
    keys = laid_out(keys, PartitionSpec(jax.sharding.get_abstract_mesh().axis_names))
    results = trees.Packed(_run_all(run, keys, *data))
    return jax.lax.with_sharding_constraint(laid_out(results, PartitionSpec()), PartitionSpec())
