"""The names of a checkpoint's entries, and the migrations from every earlier version.

A field that is renamed keeps its stored name, by an entry below. To add, drop or redefine one,
append a migration, which raises the version. docs/streams.md describes the format.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from paris_jax._filtering.gaussian import Gaussian
from paris_jax._filtering.particles import Particles, PointMasses
from paris_jax._numerics.accumulators import Total
from paris_jax._numerics.keys import raw_words
from paris_jax._running.old_windows import with_window
from paris_jax._smoothing.tangents import SumsWithTangents
from paris_jax._sweeping.averaging import Averages, averages_in
from paris_jax._sweeping.replicas import Gaps, Replicas
from paris_jax._sweeping.rule import Inner
from paris_jax._sweeping.state import Internals, State
from paris_jax._sweeping.status import Status

Entries = dict[str, Any]


def _under(prefix: str, fields: tuple[str, ...]) -> dict[str, str]:
    return {field: "" if field == "inner" else prefix + field for field in fields}


# The fields that are not stored under their own names. An empty name adds no level, and one that
# begins with a slash is a whole path.
_STORED_NAMES: dict[type, dict[str, str]] = {
    State: {"internals": ""},
    Internals: _under("_", Internals._fields) | {"replicas": "_audit"},
    PointMasses: {"values": "states", "log_weights": "log_probabilities"},
    Status: {"first_troubled_step": "_first_problem"},
    Replicas: {"filters": "rivals", "gaps": ""},
    Gaps: {"recent": "recent_gaps", "cusum": "suspicion"},
    SumsWithTangents: {"sums": ""},
    Inner: {"inner": ""},
    Averages: _under("/_", Averages._fields),
}


def _count_bad_indices(saved: Entries, like: Entries) -> Entries:
    return {**saved, "status/bad_indices": np.zeros_like(saved["status/steps"])}


def _add_checks(saved: Entries, like: Entries) -> Entries:
    """New counts. A filter's state, which alone has no memory, also gets replicate filters."""
    zeros = np.zeros_like(saved["status/steps"])
    added = {f"status/{name}": zeros for name in ("unresolved", "unreliable", "moving_support")}
    if any(name.startswith("_memory") for name in saved):
        return {**saved, **added}
    log_weights, axis = saved["particles/log_weights"], zeros.ndim  # after any axes of runs
    size = max(log_weights.shape[-1] // 4, 2)
    points = (np.arange(size) + np.array([[0.25], [0.75]])) / size
    ends = np.cumsum(np.exp(log_weights.astype(float)), -1)
    chosen = np.apply_along_axis(lambda row: np.searchsorted(row, points * row[-1]), -1, ends)
    for name in [name for name in saved if name.startswith("particles/values")]:
        values = saved[name]
        rows = [values[run][chosen[run]] for run in np.ndindex(zeros.shape)]
        shape = chosen.shape + values.shape[axis + 1 :]
        added[name.replace("particles", "_audit/rivals", 1)] = np.reshape(rows, shape)
    added["_audit/rivals/log_weights"] = np.full(chosen.shape, -np.log(size), log_weights.dtype)
    added["_audit/recent_gaps"] = np.zeros((*zeros.shape, 2), log_weights.dtype)
    for name in ("variance/value", "variance/remainder", "suspicion"):
        added[f"_audit/{name}"] = zeros.astype(log_weights.dtype)
    return {**saved, **added}


def _add_warm_up(saved: Entries, like: Entries) -> Entries:
    """Zeros: no drift seen yet, no observation kept, and no warm-up."""
    new = [name for name in like if name.startswith(("_drift/", "_kept/", "_memory/pool/"))]
    return {**saved, **{name: np.zeros(like[name].shape, like[name].dtype) for name in new}}


def _add_tangents(saved: Entries, like: Entries) -> Entries:
    """Zeros, for the score of a model without a transition density."""
    new = [name for name in ("_deviations/tangents", "_deviations/cost") if name in like]
    return {**{name: np.zeros(like[name].shape, like[name].dtype) for name in new}, **saved}


def _average_only_estimates(saved: Entries, like: Entries) -> Entries:
    """A run at fixed parameters drops the average, which was a copy of its model."""
    if "_drift/total" not in saved:
        return {k: v for k, v in saved.items() if not k.startswith(("_average/", "_num_updates"))}
    if (squares := saved.get("_memory/optimizer_state/complete")) is None:
        return saved
    return {**saved, "_memory/optimizer_state/score": np.zeros_like(squares)}


def _keep_blocks(saved: Entries, like: Entries) -> Entries:
    """A run that still held all its rows keeps them. Its other working sums have no further use."""
    gone = ["_memory/pool/", "_memory/anchor/", "_memory/optimizer_state/score"]
    gone += ["_deviations/"] * ("_memory/anchor/maximum" in saved)  # they were in other units
    entries = {name: value for name, value in saved.items() if not name.startswith(tuple(gone))}
    entries |= {k: np.zeros(v.shape, v.dtype) for k, v in like.items() if k.startswith("_misfit/")}
    if "_memory/pool/active" not in saved or "_kept/length" not in saved:
        return entries
    warmed_up = saved["_memory/pool/active"]
    length = saved["_kept/length"] * (warmed_up & (saved["_kept/length"] == saved["status/steps"]))
    inherited = np.where(warmed_up, 1, 0.1)
    return entries | {"_kept/length": length, "_kept/head": length, "_memory/inherited": inherited}


def _count_poor_approximations(saved: Entries, like: Entries) -> Entries:
    return {**saved, "status/poor_approximation": np.zeros_like(saved["status/steps"])}


def _name_causes(saved: Entries, like: Entries) -> Entries:
    """New counts, and no error or stray mode so far. Inputs that no method read are dropped."""
    zeros = np.zeros_like(saved["status/steps"])
    added = {f"status/{name}": zeros for name in ("bad_inputs", "wrong_derivative", "causes")}
    for name in [name for name in like if name == "_error" or name.endswith("/stray")]:
        first = 0 if name == "_error" else [0, 1, -1e30]
        added[name] = np.broadcast_to(np.array(first, like[name].dtype), like[name].shape)
    of_inputs = re.compile(r"_last_u(/input)?(/|$)")
    return {k: v for k, v in saved.items() if k in like or not of_inputs.match(k)} | added


# The k-th takes the entries of version k to those of version k + 1, given those of the state that
# they are to fill. Never change what one does.
_MIGRATIONS: list[Callable[[Entries, Entries], Entries]] = [
    _count_bad_indices,
    _add_checks,
    _add_warm_up,
    _add_tangents,
    _average_only_estimates,
    _keep_blocks,
    _count_poor_approximations,
    _name_causes,
    with_window,
]
VERSION = len(_MIGRATIONS) + 1


def migrate(saved: Entries, version: int, like: Entries) -> Entries:
    for migration in _MIGRATIONS[version - 1 :]:
        saved = migration(saved, like)
    return saved


def with_saved_filter(like: State, saved: Entries) -> State:
    """With the shapes of the saved run's particles, if it had some and `like` has another filter.

    An estimator that names no smoother goes on with whichever filter its state holds.
    """
    ours, runs = like.particles, like.position.shape
    if "particles/log_weights" not in saved or "particles/spreads" in saved:
        return like
    size, is_exact = saved["particles/log_weights"].shape[-1], type(ours) in (Gaussian, PointMasses)
    if not (is_exact or (type(ours) is Particles and like.internals.replicas)):
        return like

    def rows(count: int, leaf: Any, dropped: int = 1) -> Any:
        return np.zeros((*runs, count, *leaf.shape[len(runs) + dropped :]), leaf.dtype)

    def particles(count: int) -> Particles:
        x, dropped = (ours.loc, 0) if isinstance(ours, Gaussian) else (ours.values, 1)  # type: ignore[attr-defined]
        return Particles(jax.tree.map(lambda a: rows(count, a, dropped), x), rows(count, zero))

    zero: Any = np.zeros(runs, like.log_likelihood.dtype)
    inner = like.internals
    if averages_in(inner.memory) is None:  # a run at fixed parameters has two replicas
        count = (
            saved["_audit/rivals/log_weights"].shape[-1]
            if "_audit/suspicion" in saved
            else max(size // 4, 2)
        )
        filters = jax.tree.map(lambda a: rows(2, a, 0), particles(count))
        like = like.with_internals(
            replicas=Replicas(filters, Gaps(rows(2, zero), Total(zero, zero), zero))
        )
    if not is_exact:
        return like
    deviations = jax.tree.map(lambda a: rows(size, a), inner.deviations)
    if "_deviations/tangents" in saved:
        deviations = SumsWithTangents(
            deviations, saved["_deviations/tangents"], saved["_deviations/cost"]
        )
    return jax.tree.map(
        lambda node: particles(size) if type(node) is type(ours) else node,
        like.with_internals(deviations=deviations),
        is_leaf=lambda node: type(node) is type(ours),
    )


def entries_of(state: State) -> Entries:
    """The leaves by their stored names, in the order of `jax.tree.leaves`."""
    return {"/".join(path): raw_words(leaf) for path, leaf in _walk(state, ())}


def _walk(node: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    for keys, child in jax.tree.leaves_with_path(node, is_leaf=lambda part: part is not node):
        if not keys:
            yield path, child
            continue
        name = jax.tree_util.keystr(keys, simple=True)
        if (stored := _STORED_NAMES.get(type(node), {}).get(name)) is None:
            yield from _walk(child, (*path, name))
        elif stored.startswith("/"):
            yield from _walk(child, (stored[1:],))
        else:
            yield from _walk(child, (*path, stored) if stored else path)
