"""Feeding an estimator from an iterator, in constant memory."""

import contextlib
import functools
import itertools
import os
import signal
import threading
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from paris_jax._data.frames import Labels, joined
from paris_jax._data.series import Series
from paris_jax._data.spacing import Timeline
from paris_jax._data.tables import is_column
from paris_jax._estimators.estimator import Estimator, Outcome
from paris_jax._estimators.plan import Plan, Records, Rows
from paris_jax._modelling.feedback import own_input
from paris_jax._numerics.arguments import check_count, check_flag, warn
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.keys import check_key
from paris_jax._numerics.progress import progress_bar
from paris_jax._running import checkpoints
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import report

# Chunks are cut and padded to one length, so that one compiled program serves them all.
_BLOCK = 1024
_OTHER_DATA = (
    "The `checkpoint` {} {}. For a new run, name another file. For data that follow its own, pass "
    "the state from pj.load as `start`."
)


@with_usual_settings
def stream(
    estimator: Estimator[Outcome],
    start: PRNGKeyArray | State,
    chunks: Iterable[Any],
    *,
    inputs: Iterable[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int = 100_000,
    max_history: int = 10_000,
    progress: bool = True,
    predictions: bool = False,
) -> Outcome:
    """The result of one long run over `chunks`, which may have any lengths.

    Ctrl-C ends the stream after the block under way, and returns the result so far. Any other
    exception is raised with that result as its `.result`. Both write the checkpoint first, and a
    failure to write it is such an exception. A change in the stream warns when it is found.

    Args:
        estimator: What `online_em`, `online_filter` or one of their siblings returned.
        start: A key, if the chunks begin at the first observation. A state, if they follow
            those that it has seen.
        chunks: Pieces of the series, each with time on its first axis.
        inputs: Pieces of the inputs, one for each chunk.
        checkpoint: A file to save the state in. If it exists and `start` is a key, the run
            goes on from it, and skips the observations that it has seen, which must be the same.
        checkpoint_every: Observations between two saves.
        max_history: Past this many entries, every second one is dropped from the history.
        progress: Show a progress bar.
        predictions: As if the estimator had been given it. They are kept for every step, so their
            memory grows with the stream.

    Returns:
        What `estimator.run` would for the whole series.

    Example:
        >>> result = pj.stream(pj.online_em(model), key, np.array_split(ys, 7), progress=False)
        >>> int(result.state.position)
        200
    """
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"`estimator` is {estimator!r}. Pass pj.online_em(model) or the like, without `.run`."
        )
    if not isinstance(start, State):
        check_key(start)
    if hasattr(chunks, "shape") or not isinstance(chunks, Iterable):
        raise TypeError(
            "`chunks` must be an iterable of pieces of a series. For one array, pass [ys]."
        )
    plan = estimator.internals
    plan = replace(plan, predicts=check_flag("predictions", predictions) or plan.predicts)
    history = _History(plan.record_every, check_count("max_history", max_history, 2))
    save_every = check_count("checkpoint_every", checkpoint_every)
    feed = _Feed(plan, start, history, checkpoint, save_every)
    try:
        interrupted = _consume(feed, _pairs(chunks, inputs), progress)
        if feed.state is None:
            raise ValueError("`chunks` is empty. Pass at least one observation.")
        feed.end(interrupted)
        if interrupted:
            warn(f"Interrupted. The result covers the observations before index {feed.position}.")
        result = feed.result()
        plan.check_length(int(result.status.steps), planned=False)
        report(result.status, result)
    except BaseException as error:
        if feed.has_begun:
            _rescue(feed, error)
        raise
    return result


def _consume(feed: "_Feed", pairs: Iterator[tuple[Any, Any]], progress: bool) -> bool:
    """Returns whether Ctrl-C ended it."""
    try:
        with progress_bar(progress, unit=" steps", unit_scale=True) as bar:
            for ys, us in pairs:
                for consumed in feed.take(ys, us):
                    bar.update(consumed)
    except KeyboardInterrupt:
        if not feed.has_begun:
            raise
        return True
    return False


def _rescue(feed: "_Feed", error: BaseException) -> None:
    error.result = feed.result()  # type: ignore[attr-defined]
    error.add_note(f"The run up to index {int(feed.state.position)} is in this error's `.result`.")
    try:
        feed.save()
    except OSError as failure:
        error.add_note(
            f"The checkpoint could not be written ({failure}). Save the run elsewhere, with "
            "pj.save(path, error.result.state)."
        )


class _History:
    """Estimates at the multiples of `every`, which doubles whenever there are too many.

    Any predictions are kept whole, in `blocks` with their indexes. `index` is that of the `rows`.
    """

    def __init__(self, every: int, limit: int):
        self.every, self.limit = every, limit
        self.rows: PyTree = None
        self.index: Any = None
        self.blocks: list[tuple[PyTree, Any]] = []

    def extend(self, records: Records, index: Any) -> None:
        rows, made = records
        if made is not None:
            self.blocks.append((made, index))
        if self.rows is not None and len(self.rows[0]):
            rows = jax.tree.map(lambda old, new: np.concatenate([old, new]), self.rows, rows)
            index = joined([self.index, index])
        self._keep(rows, index)
        while len(self.rows[0]) > self.limit:
            self.every *= 2
            self._keep(self.rows, self.index)

    def _keep(self, rows: Rows, index: Any) -> None:
        is_due = rows[0].astype(np.int64) % self.every == 0
        self.rows = jax.tree.map(lambda leaf: leaf[is_due], rows)
        self.index = None if index is None else index[is_due]


class _Feed:
    """The run in progress."""

    def __init__(self, plan: Plan, start: Any, history: _History, checkpoint: Any, save_every: int):
        self.plan, self.start, self.history = plan, start, history
        self.first_made: PyTree = None  # the prediction of the first step, if this run made it
        self.checkpoint, self.save_every = checkpoint, save_every
        self.state: Any = None
        self.position = 0  # of the next observation to come out of the chunks
        self.to_skip = self.unsaved = 0
        self.is_resuming = False
        self.timeline = Timeline()
        # Of the data so far, if the chunks begin at the first; and of those that the file has seen.
        self.checksum: int | None = 0
        self.saved_checksum: int | None = None
        self.last_y: PyTree = None  # of those skipped
        self.reader = self.plan.reader(start if isinstance(start, State) else None)
        if isinstance(start, State):
            self.checksum, self.position = None, int(start.position)
            self.reader = self.reader.after(start.internals.last_u, self.position)
            self._begin(start, recorded=0, index=None)

    @property
    def has_begun(self) -> bool:
        """Whether it has a state that is known to be of these data."""
        return self.state is not None and not self.to_skip

    def take(self, ys: Any, us: Any) -> Iterator[int]:
        """Consume a chunk, and yield the number of observations in each piece of it."""
        series, index = self.reader.one(ys, us, self.timeline), self.reader.index
        if self.state is None:
            self._open(series)
        self.reader = self.reader.after(series.at(-1)[1], series.length)
        self.reader.index = index
        if skipped := min(self.to_skip, series.length):
            self._skip(Series(*series.at(slice(skipped))), None if index is None else index[:1])
        yield skipped
        for first in range(skipped, series.length, _BLOCK):
            piece = series.part(rows := slice(first, first + _BLOCK))
            with _interrupts_deferred():
                self._advance(piece, None if index is None else index[rows])
            yield piece.length

    def end(self, interrupted: bool) -> None:
        if self.to_skip:
            raise ValueError(
                _OTHER_DATA.format(
                    self.checkpoint,
                    f"has seen more than the {self.position:,} observations in `chunks`",
                )
            )
        if not interrupted:
            self.timeline.end()
        self.save()

    def save(self) -> None:
        if self.checkpoint is not None:
            with _interrupts_deferred():
                checkpoints.write(self.checkpoint, self.state, self.checksum)
        self.unsaved = 0

    def result(self) -> Any:
        blocks, indexes = ([block[k] for block in self.history.blocks] for k in (0, 1))
        made = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks) if blocks else None
        result = self.plan.summarize(self.state, *jax.device_put((self.history.rows, made)))
        labels = Labels(joined(indexes) if blocks else self.reader.index, self.reader.columns)
        return self.plan.with_labels(result, labels, self.history.index)

    def _open(self, series: Series) -> None:
        y, u = series.at(0)
        state, self.first_made = self.plan.begin(
            self.start, self.plan.reader().row(y, own_input(u))
        )
        state = state.with_internals(columns=series.columns)
        self.is_resuming = self.checkpoint is not None and Path(self.checkpoint).exists()
        if self.is_resuming:
            state, self.saved_checksum = checkpoints.read(self.checkpoint, like=state)
            self.plan.check_continues(state)
        self.state, self.to_skip, self.reader = state, int(state.position), self.plan.reader(state)

    def _skip(self, piece: Series, index: Any) -> None:
        """A file without a checksum is held to the last observation and input that it has seen."""
        self._count(piece)
        observed = ~np.all(
            [np.isnan(a).reshape(len(a), -1).all(1) for a in jax.tree.leaves(piece.ys)], 0
        )
        if observed.any():
            self.last_y = piece.at(np.flatnonzero(observed)[-1])[0]
        if piece.length < self.to_skip:
            self.to_skip -= piece.length
            return
        inner = self.state.internals
        pairs = [(piece.at(-1)[1], inner.last_u)]
        if self.last_y is not None and not self.state.status.impossible:
            pairs.append((self.last_y, inner.last_y))
        are_equal = jax.tree.map(
            functools.partial(np.array_equal, equal_nan=True), *zip(*pairs, strict=True)
        )
        if not jax.tree.all(are_equal) or self.saved_checksum not in (None, self.checksum):
            raise ValueError(_OTHER_DATA.format(self.checkpoint, "was made from other data"))
        self._begin(self.state, recorded=int(not self.is_resuming), index=index)
        self.to_skip = 0

    def _count(self, piece: Series) -> None:
        self.position += piece.length
        if self.checksum is not None:
            rows = np.hstack(
                [np.reshape(a, (len(a), -1)) for a in jax.tree.leaves(piece[:2])], dtype=float
            )
            self.checksum = zlib.crc32(
                np.where(np.isnan(rows), np.nan, rows + 0).tobytes(), self.checksum
            )

    def _begin(self, state: State, recorded: int, index: Any) -> None:
        self.plan.check_continues(state)
        if self.checkpoint is not None:  # a path that cannot be written fails now, not hours in
            checkpoints.write(self.checkpoint, state, self.checksum)
        records = self.plan.row(state), self.first_made if recorded else None
        self.history.extend(
            jax.tree.map(lambda a: np.asarray(a)[None][:recorded], records),
            index if recorded else None,
        )
        self.state = state

    def _advance(self, piece: Series, index: Any) -> None:
        state, records = self.plan.advance(self.state, piece, _BLOCK)
        self.history.extend(records, index)
        before, self.state = self.state, state
        self._count(piece)
        self.unsaved += piece.length
        if self.unsaved >= self.save_every:
            self.save()
        if (changed_at := int(state.changed_at)) != before.changed_at:
            warn(f"The stream changed near step {changed_at:,}. See the result's `changed_at`.")


def _pairs(chunks: Iterable[Any], inputs: Iterable[Any] | None) -> Iterator[tuple[Any, Any]]:
    """The chunks that are not empty, each with its inputs."""
    pieces = itertools.repeat(None) if inputs is None else iter(inputs)
    for ys in chunks:
        us = next(pieces, None)
        if us is None and inputs is not None:
            raise ValueError("`inputs` ended before `chunks`. Give one piece of inputs a chunk.")
        parts = jax.tree.leaves(ys, is_leaf=is_column)
        if any(
            part if is_column(part) else getattr(part, "shape", ())[:1] != (0,) for part in parts
        ):
            yield ys, us


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C back, so that it never falls between a state and its history."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[tuple] = []
    signal.signal(signal.SIGINT, lambda *received: held.append(received))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        handler(*held[0])
