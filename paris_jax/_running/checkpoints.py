"""Saving and loading a state. docs/streams.md describes the format."""

import json
import operator
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from paris_jax._data.series import ColumnNames
from paris_jax._numerics import trees
from paris_jax._numerics.keys import as_key, key_kind
from paris_jax._running.atomic import write_atomically
from paris_jax._running.checkpoint_format import (
    VERSION,
    entries_of,
    migrate,
    with_saved_filter,
)
from paris_jax._sweeping.state import State

FORMAT = "paris_jax checkpoint"


def save(path: str | os.PathLike[str], state: State) -> None:
    """Write a checkpoint. If the process dies meanwhile, an earlier file there stays whole.

    Args:
        path: The file.
        state: The `.state` of a result, or one from `init` or `step`.

    Example:
        >>> pj.save("run.npz", pj.online_em(model).run(key, ys).state)
    """
    write(path, state, None)


def write(path: str | os.PathLike[str], state: State, checksum: int | None) -> None:
    """`checksum` is that of the data which the state has seen, if it is known."""
    _check_concrete("state", state)
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"`path` is in {path.parent}, which does not exist. Create it.")
    if path.is_dir():
        raise IsADirectoryError(f"`path` is the folder {path}. Give the name of a file.")
    manifest = {"format": FORMAT, "version": VERSION, "model": type(state.model).__name__}
    manifest |= {"columns": dict(state.internals.columns), "checksum": checksum}
    arrays: dict[str, Any] = {name: np.asarray(leaf) for name, leaf in entries_of(state).items()}
    write_atomically(path, lambda file: np.savez(file, manifest=json.dumps(manifest), **arrays))


def load(path: str | os.PathLike[str], like: State) -> State:
    """Read a checkpoint of this or any earlier release.

    Args:
        path: The file.
        like: Any state of the same estimator, such as one from `init` with any observation, and
            any input if the model takes one.

    Example:
        >>> estimator = pj.online_em(model)
        >>> pj.save("run.npz", estimator.run(key, ys).state)
        >>> int(pj.load("run.npz", like=estimator.init(key, 0.0)).position)
        200
    """
    return read(path, like)[0]


def read(path: str | os.PathLike[str], like: State) -> tuple[State, int | None]:
    """The state, and the checksum that was written with it."""
    _check_concrete("like", like)
    manifest, arrays, like = _read(Path(path), like)
    expected = entries_of(like)
    if manifest["version"] > VERSION:
        raise ValueError(
            f"`path` {path} has format version {manifest['version']}, and this release reads up "
            f"to {VERSION}. Install a newer paris_jax."
        )
    model = type(like.model).__name__
    if difference := _first_difference(manifest.get("model"), arrays, model, expected):
        raise ValueError(
            f"The checkpoint {path} does not match `like`: {difference}. Build `like` with the "
            "model, estimator, `num_particles`, `frozen` and precision of the saved run."
        )
    leaves, layout = jax.tree.flatten(like)
    saved = (jnp.asarray(arrays[name]) for name in expected)
    state = jax.tree.unflatten(layout, map(as_key, saved, map(key_kind, leaves)))
    columns = manifest["columns"] or like.internals.columns
    return state.with_internals(columns=columns), manifest.get("checksum")


def _check_concrete(name: str, state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"`{name}` is {type(state).__name__}. Pass one from `init`, or a result's `.state`."
        )
    if trees.is_traced(state):
        raise TypeError(f"`{name}` is being traced. Save and load outside jax.jit.")


def _read(path: Path, like: State) -> tuple[dict[str, Any], dict[str, np.ndarray], State]:
    if not path.is_file():
        raise FileNotFoundError(f"`path` {path} is not a file. Give one that pj.save wrote.")
    with open(path, "rb") as file:
        try:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            manifest = json.loads(str(arrays.pop("manifest")))
            if manifest["format"] != FORMAT or operator.index(manifest["version"]) < 1:
                raise ValueError("its manifest is not ours")
            names = manifest.get("columns", {}).items()
            manifest["columns"] = ColumnNames((place, tuple(a)) for place, a in names)
            like = with_saved_filter(like, arrays)
            arrays = migrate(arrays, manifest["version"], entries_of(like))
        except Exception as error:  # zipfile and NumPy raise many kinds at a damaged header
            raise ValueError(
                f"`path` {path} is truncated, damaged or not a checkpoint ({error}). "
                "Use an intact file that pj.save wrote."
            ) from error
    return manifest, arrays, like


def _first_difference(
    saved_model: str | None,
    saved: dict[str, np.ndarray],
    model: str,
    expected: dict[str, jax.Array],
) -> str | None:
    if saved_model != model:
        return f"it holds a {saved_model} model, not a {model}"
    for name in (*expected, *saved):
        found, wanted = (
            f"{side[name].dtype} of shape {side[name].shape}" if name in side else "absent"
            for side in (saved, expected)
        )
        if found != wanted:
            return f"{name} is {found} in the file, but {wanted} in `like`"
    return None
