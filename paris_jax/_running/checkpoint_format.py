"""The names of a checkpoint's entries, and the migrations from every earlier version.

To rename a field, change its key below. To add, drop or redefine one, also append a migration,
which raises the version. docs/streams.md describes the format.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from paris_jax._core.accumulators import Total
from paris_jax._core.keys import raw_words
from paris_jax._core.trees import Packed
from paris_jax._estimators.accelerated_em import Anchor
from paris_jax._estimators.ascent import AscentMemory
from paris_jax._estimators.em_rules import Clock, EMMemory
from paris_jax._estimators.natural_gradient import Information
from paris_jax._estimators.pool import Pool
from paris_jax._exact.finite import Enumerated
from paris_jax._exact.gaussian import Gaussian
from paris_jax._filtering.particles import Particles
from paris_jax._modelling.feedback import Lagged
from paris_jax._smoothing.sums import Scores
from paris_jax._smoothing.tangents import Tracked
from paris_jax._sweeping.audit import Audit, Tally
from paris_jax._sweeping.drift import Drift
from paris_jax._sweeping.estimate import Estimate
from paris_jax._sweeping.replay import Kept
from paris_jax._sweeping.state import Internals, State
from paris_jax._sweeping.status import Status

Entries = dict[str, Any]

# For each of our containers, field → stored name. An empty name adds no level. Other containers
# (the model, its statistics, an optax state) are stored under their own keys.
STORED_NAMES: dict[type, dict[str, str]] = {
    State: {"particles": "particles", "position": "position", "status": "status", "internals": ""},
    Particles: {"values": "values", "log_weights": "log_weights"},
    Enumerated: {"values": "states", "log_weights": "log_probabilities"},
    Gaussian: {"loc": "loc", "basis": "basis", "spread": "spread"},
    Status: {
        "steps": "steps",
        "missing": "missing",
        "repeats": "repeats",
        "fallbacks": "fallbacks",
        "impossible": "impossible",
        "collapsed": "collapsed",
        "not_finite": "not_finite",
        "unresolved": "unresolved",
        "unreliable": "unreliable",
        "moving_support": "moving_support",
        "rejected_updates": "rejected_updates",
        "bound_violations": "bound_violations",
        "no_density": "no_density",
        "bad_indices": "bad_indices",
        "first_troubled_step": "_first_problem",
    },
    Internals: {
        "seed": "_seed",
        "estimate": "",
        "log_likelihood": "_log_likelihood",
        "deviations": "_deviations",
        "memory": "_memory",
        "last_y": "_last_y",
        "last_u": "_last_u",
        "audit": "_audit",
        "kept": "_kept",
    },
    Kept: {"rows": "rows", "length": "length"},
    Drift: {"total": "total", "products": "products", "weights": "weights"},
    Pool: {
        "active": "active",
        "num_terms": "num_terms",
        "means": "means",
        "concentration": "concentration",
        "outer": "outer",
        "noise": "noise",
        "recent_noise": "recent_noise",
        "sides": "sides",
        "scores": "scores",
    },
    Anchor: {
        "num_terms": "num_terms",
        "statistics": "statistics",
        "means": "means",
        "variances": "variances",
        "maximum": "maximum",
        "jacobian": "jacobian",
        "squares": "squares",
        "information": "information",
    },
    Audit: {"rivals": "rivals", "tally": ""},
    Tally: {"recent_gaps": "recent_gaps", "variance": "variance", "suspicion": "suspicion"},
    Estimate: {
        "latest": "_model",
        "average": "_average",
        "num_updates": "_num_updates",
        "drift": "_drift",
    },
    Packed: {"arrays": "arrays"},
    Total: {"value": "value", "remainder": "remainder"},
    EMMemory: {
        "statistics": "statistics",
        "all_steps": "all_steps",
        "observed_steps": "observed_steps",
        "num_blocks": "num_blocks",
    },
    Clock: {"num_terms": "num_terms", "mass": "mass"},
    AscentMemory: {
        "point": "point",
        "optimizer_state": "optimizer_state",
        "num_observed": "num_observed",
        "pool": "pool",
        "anchor": "anchor",
    },
    Information: {"num_steps": "num_steps", "observed": "observed", "complete": "complete"},
    Scores: {"total": "total", "extra": "extra"},
    Tracked: {"sums": "", "tangents": "tangents", "cost": "cost"},
    Lagged: {"past": "past", "input": "input", "latest": "latest"},
}


def _count_bad_indices(saved: Entries, like: Entries) -> Entries:
    return {**saved, "status/bad_indices": np.zeros_like(saved["status/steps"])}


def _add_checks(saved: Entries, like: Entries) -> Entries:
    """New counts. A filter's state, which alone has no memory, also gets a fresh audit."""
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
    """Zeros: no drift seen yet, no observation kept, and a pool that is not active."""
    new = [name for name in like if name.startswith(("_drift/", "_kept/", "_memory/pool/"))]
    return {**saved, **{name: np.zeros(like[name].shape, like[name].dtype) for name in new}}


def _add_tangents(saved: Entries, like: Entries) -> Entries:
    """Zeros, for the score of a model without a transition density."""
    new = [name for name in ("_deviations/tangents", "_deviations/cost") if name in like]
    return {**{name: np.zeros(like[name].shape, like[name].dtype) for name in new}, **saved}


# The k-th takes the entries of version k to those of version k + 1, given those of the state that
# they are to fill. Never change what one does.
_MIGRATIONS: list[Callable[[Entries, Entries], Entries]] = [
    _count_bad_indices,
    _add_checks,
    _add_warm_up,
    _add_tangents,
]
VERSION = len(_MIGRATIONS) + 1


def migrate(saved: Entries, version: int, like: Entries) -> Entries:
    for migration in _MIGRATIONS[version - 1 :]:
        saved = migration(saved, like)
    return saved


def entries_of(state: State) -> Entries:
    """The leaves by their stored names, in the order of `jax.tree.leaves`."""
    return {"/".join(path): raw_words(leaf) for path, leaf in _walk(state, ())}


def _walk(node: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    for keys, child in jax.tree.leaves_with_path(node, is_leaf=lambda part: part is not node):
        if not keys:
            yield path, child
            continue
        name = jax.tree_util.keystr(keys, simple=True)
        if type(node) in STORED_NAMES and not (name := STORED_NAMES[type(node)][name]):
            yield from _walk(child, path)
        else:
            yield from _walk(child, (*path, name))
