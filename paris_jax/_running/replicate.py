"""Independent runs, spread over all devices or cores."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PRNGKeyArray, PyTree

from paris_jax._data.panels import Panel
from paris_jax._data.reading import Data, for_any_model
from paris_jax._estimators.estimator import Estimator
from paris_jax._lowering.device import is_eager
from paris_jax._lowering.settings import is_for_a_cpu
from paris_jax._modelling.feedback import own_input
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_count, check_storage
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.keys import check_key
from paris_jax._numerics.meshes import call_apart, laid_out
from paris_jax._numerics.threads import num_cores, on_all_cores
from paris_jax._sweeping.status import report

_MAX_RUNS = 2**20
# With more, the results might not fit in memory, which is checked before anything runs.
_FEW_RUNS, _FEW_STEPS = 2**10, 2**22


@with_usual_settings
def replicate(
    run: Callable[..., PyTree], key: PRNGKeyArray, ys: Any, num_runs: int = 20, **options: Any
) -> PyTree:
    """Independent runs, computed on all devices of all processes, or on all cores of one CPU.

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
    is_known = not trees.is_traced((keys, ys, options))
    if is_known and jax.device_count() > 1:
        results = _run_on_devices(run, keys, ys, options)
    elif is_known and _is_ours(run) and is_for_a_cpu() and is_eager():
        results = _run_on_cores(run, keys, ys, options)
    else:
        results = _run_some(run, keys, ys, options, num_runs)
    if hasattr(results, "status"):
        report(results.status, results)
    return results


def _read_data(run: Any, ys: Any, options: dict[str, Any]) -> tuple[PyTree, dict[str, Any]]:
    """Check the data while their values can still be seen."""
    if _is_ours(run):
        each = run.__self__.internals.reader().several(ys, options.get("inputs"))
        data = Data([(series.ys, own_input(series.us)) for series in each], each[-1].columns)
        return data, options | {"inputs": None}
    if isinstance(ys, Panel):
        return ys, options
    ys, us = for_any_model(ys, options.get("inputs"))
    return ys, options if us is None else options | {"inputs": us}


def _is_ours(run: Any) -> bool:
    return isinstance(getattr(run, "__self__", None), Estimator)


def _run_some(
    run: Any, keys: PRNGKeyArray, ys: PyTree, options: dict[str, Any], num_runs: int
) -> PyTree:
    """Outside `jit`, an estimator shares its program with series of other lengths."""
    if _is_ours(run) and not trees.is_traced(options) and jax.sharding.get_abstract_mesh().empty:
        steps = trees.num_elements(ys) * check_count("passes", options.get("passes", 1))
        if num_runs <= _FEW_RUNS and num_runs * steps <= _FEW_STEPS:
            return jax.vmap(lambda key: run(key, ys, **options))(keys)
    return _run_all(run, keys, ys, options, num_runs)


def _run_on_cores(run: Any, keys: PRNGKeyArray, ys: PyTree, options: dict[str, Any]) -> PyTree:
    """In equal shares, which need one program. The last run is repeated to fill them."""
    num_runs, size = len(keys), -(-len(keys) // num_cores())

    def share(first: int) -> trees.Packed:
        own = keys[np.minimum(np.arange(first, first + size), num_runs - 1)]
        return jax.device_get(trees.Packed(_run_some(run, own, ys, options, num_runs)))

    shares = on_all_cores(share, range(0, num_runs, size))
    return jax.device_put(jax.tree.map(lambda *a: np.concatenate(a)[:num_runs], *shares)).unpack()


@eqx.filter_jit
def _run_all(
    run: Callable[..., PyTree], keys: PRNGKeyArray, ys: PyTree, options: dict[str, Any], total: int
) -> PyTree:
    """`total` counts the runs of all such calls, whose results must fit in memory together."""

    def one(key: PRNGKeyArray, ys: PyTree, options: dict[str, Any]) -> PyTree:
        return run(key, ys, **options)

    results = jax.vmap(lambda key: call_apart(one, key, ys, options))(keys)
    cure = "Lower `num_runs`, or raise `record_every`."
    check_storage("The results", trees.num_elements(results) // len(keys) * total, cure)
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
    keys, ys, options = arguments.unpack()
    keys = laid_out(keys, PartitionSpec(jax.sharding.get_abstract_mesh().axis_names))
    results = trees.Packed(_run_all(run, keys, ys, options, len(keys)))
    return jax.lax.with_sharding_constraint(laid_out(results, PartitionSpec()), PartitionSpec())
