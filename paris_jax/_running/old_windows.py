"""The migration of `recursive_ml` and accelerated EM to version 10 of the checkpoint format.

Versions 7 to 9 kept a ring of 2,048 steps, its scores, and the past as a quadratic. Earlier ones,
and runs with a step size, kept only the mean outer product of their scores.
"""

from typing import Any

import numpy as np

from paris_jax._estimators.renewable.window import SIZE

Entries = dict[str, Any]

_OLD = "_kept/", "_memory/blocks/", "_memory/inherited"
_BLOCKS, _SUMMARY = "_memory/blocks/", "_renewal/summary/"
# A run with step sizes is credited with this share of its observations, or if it has seen so many,
# at least with this number.
_REMEMBERED, _LEAST_CREDIT = 0.1, 500


def with_window(saved: Entries, like: Entries) -> Entries:
    """A run that is resumed with a step size or an optimiser only loses its ring."""
    entries = {name: value for name, value in saved.items() if not name.startswith(_OLD)}
    if "_renewal/work" not in like or "_memory/optimizer_state/observed" not in saved:
        return entries
    gone: tuple[str, ...] = "_memory/optimizer_state/", "_deviations/extra"
    if "_memory/blocks/prepared/maximum" in saved:  # accelerated EM added up another score
        gone += ("_deviations/",)
    entries = {name: value for name, value in entries.items() if not name.startswith(gone)}
    made: tuple[str, ...] = (
        "_renewal/",
        "_deviations/",
        "_memory/gain",
        "_memory/anchor",
        "_memory/tally/",
    )
    made += "_memory/num_passes", "_memory/last_row/"
    new = {k: np.zeros(v.shape, v.dtype) for k, v in like.items() if k.startswith(made)}
    for run in np.ndindex(saved["position"].shape):
        own, old = ({k: v[(*run, ...)] for k, v in side.items()} for side in (new, saved))
        _fill(own, old, like)
    return new | entries


def _fill(new: Entries, old: Entries, like: Entries) -> None:
    """Of one run, in place."""

    def put(prefix: str, **values: Any) -> None:
        for name, value in values.items():
            new[prefix + name][...] = value

    def copy(prefix: str, source: str, otherwise: str) -> None:
        for name in (name for name in new if name.startswith(prefix)):
            rest = name.removeprefix(prefix)
            new[name][...] = old.get(source + rest, old.get(otherwise + rest))

    point = np.concatenate([old[k].ravel() for k in like if k.startswith("_memory/point/value")])
    share, count = old.get("_memory/inherited", _REMEMBERED), old["_memory/num_observed"]
    lead, length = old.get("_kept/lead", 0), old.get("_kept/length", 0)
    size = len(next((a for name, a in old.items() if name.startswith("_kept/rows/")), [0]))
    rows = (old.get("_kept/head", 0) + np.arange(-lead - length, 0)) % size
    for name in (name for name in new if name.startswith("_renewal/rows/data/") and len(rows)):
        new[name][: len(rows)] = old[name.replace("_renewal/rows/data", "_kept/rows")][rows]
    firsts = old["_kept/firsts"][rows] if "_kept/firsts" in old else rows == 0
    put("_renewal/rows/", firsts=np.pad(firsts, (0, SIZE - len(rows))))
    put("_renewal/window/", counted=lead, length=len(rows))
    copy("_renewal/window/before", "_kept/before" if len(rows) else "particles", "particles")
    copy("_renewal/window/middle", "particles", "particles")
    copy("_memory/last_row/0", "_last_y", "_last_y")
    copy("_memory/last_row/1", "_last_u", "_last_u")
    put("_memory/", num_passes=1, anchor=point)
    put("_renewal/", changed_at=old.get(_BLOCKS + "alarm/changed_at", -1))
    put(_SUMMARY, anchor=point, origin=point, ratio=np.eye(len(point)), **{"past/point": point})

    if share == 0:
        copy(_SUMMARY + "past/", _BLOCKS + "past/", "")
        scores = old[_BLOCKS + "latest/scores"][rows[lead:]]
        count, offset = (old[f"{_BLOCKS}latest/{name}"] for name in ("num_observed", "offset"))
        way = old[_BLOCKS + "latest/anchor"] + offset / max(count, 1) - point
        rough, total = scores.T @ scores, scores.sum(0)
        put(_SUMMARY, earlier_scores=old[_BLOCKS + "earlier_scores"])
        put(_SUMMARY, origin=old[_BLOCKS + "origin"])
        put("_memory/", gain=old[_BLOCKS + "gain"])
        is_fitted = old[_BLOCKS + "past/num_observed"] + old[_BLOCKS + "latest/refitted"] > 0
    else:
        rough, total, way = count * old["_memory/optimizer_state/observed"], 0, 0 * point
        is_fitted = count > 0 and not len(rows)
    if share == 0 or len(rows):
        half = {"score": total, "rough": rough, "pull": rough @ way, "lean": np.diag(rough) * way}
        for name, value in (half | {"num_observed": count}).items():
            new[f"{_SUMMARY}halves/{name}"][0] = value
    else:
        credit = max(share * count, min(count, _LEAST_CREDIT))
        information = credit * old["_memory/optimizer_state/observed"]
        put(_SUMMARY + "past/", information=information, variance=information, num_observed=credit)
    put("_renewal/", fitted=is_fitted)
