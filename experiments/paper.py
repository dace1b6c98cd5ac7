"""The settings of Olsson and Westerborn (2015), and the runs that their boxplots need."""

from typing import Any, NamedTuple

import jax
import numpy as np
from common import Experiment, as_array, panels, show
from exact import grid, kalman
from tqdm.auto import tqdm

import paris_jax as pj

NUM_BOXES = 10


def paper_paris(num_particles: int, num_backward: int) -> pj.PaRIS:
    return pj.PaRIS(
        num_particles,
        num_backward,
        backward=pj.AcceptReject(),
        reuse_ancestor=False,
        resampling="multinomial",
    )


def paper_ffbsm(num_particles: int) -> pj.FFBSm:
    return pj.FFBSm(num_particles, resampling="multinomial")


class Runs(NamedTuple):
    """The histories of consecutive results, end to end."""

    history: pj.StateSpaceModel
    history_steps: np.ndarray


def run_in_stages(estimator: Any, ys: jax.Array, num_runs: int, name: str) -> Runs:
    """All runs under `vmap`, a box at a time so that progress shows."""
    resume, stages = jax.jit(jax.vmap(estimator.resume, in_axes=(0, None))), []
    for piece in tqdm(np.split(ys, NUM_BOXES), desc=name):
        if stages:
            stages.append(jax.block_until_ready(resume(stages[-1].state, piece)))
        else:
            stages.append(pj.replicate(estimator.run, jax.random.key(1), piece, num_runs))
    parts = [Runs(stage.history, stage.history_steps) for stage in stages]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)


class Study(NamedTuple):
    """One of the paper's two comparisons. It gives no length, so that is our choice."""

    truth: pj.StateSpaceModel
    start: pj.StateSpaceModel
    free: tuple[str, ...]
    frozen: tuple[str, ...]
    length: int
    num_runs: int
    paris_particles: int
    num_backward: int
    ffbsm_particles: int

    def series(self, length: int) -> jax.Array:
        return pj.simulate(jax.random.key(0), self.truth, length)[1]

    def estimator(self, smoother: Any, record_every: int) -> Any:
        return pj.online_em(self.start, smoother, frozen=self.frozen, record_every=record_every)

    def exact_online_em(self, ys: jax.Array) -> np.ndarray:
        if isinstance(self.start, pj.models.LinearGaussian):
            return kalman.online_em(as_array(self.start), ys, freeze_obs_var=True)
        return grid.volatility_online_em(as_array(self.start), ys)

    def replicate(self, smoothers: dict[str, Any], ys: jax.Array, num_runs: int) -> dict[str, Runs]:
        return {
            name: run_in_stages(self.estimator(smoother, len(ys) // NUM_BOXES), ys, num_runs, name)
            for name, smoother in smoothers.items()
        }

    def errors(self, result: Runs, exact: np.ndarray) -> dict[str, np.ndarray]:
        """Spread and bias against exact online EM, pooled over the second half of the history."""
        steps = np.asarray(result.history_steps[0, NUM_BOXES // 2 :])
        errors = (as_array(result.history)[:, -len(steps) :] - exact[steps - 1])[
            ..., : len(self.free)
        ]
        return {
            "spread": np.sqrt(errors.var(axis=0, ddof=1).mean(axis=0)),
            "bias": errors.mean(axis=(0, 1)),
            "standard error of the bias": errors.mean(axis=1).std(axis=0, ddof=1)
            / len(errors) ** 0.5,
        }

    def draw(self, axes: Any, results: dict[str, Runs], exact: np.ndarray) -> None:
        steps = np.asarray(next(iter(results.values())).history_steps[0])
        for column, (ax, field) in enumerate(zip(axes, self.free, strict=False)):
            pj.plot.boxplots(results, field, ax=ax, truth=float(getattr(self.truth, field)))
            ax.plot(steps, exact[steps - 1, column], "rx", zorder=3, label="exact online EM")
            ax.legend().set_visible(False)


LINEAR_GAUSSIAN = Study(
    truth=pj.models.LinearGaussian(0.8, 0.4**2, 0.9**2),
    start=pj.models.LinearGaussian(0.1, 2.0**2, 0.9**2),
    free=("a", "state_var"),
    frozen=("obs_var",),
    length=20_000,
    num_runs=10,
    paris_particles=1250,
    num_backward=5,
    ffbsm_particles=250,
)
VOLATILITY = Study(
    truth=pj.models.StochasticVolatility(0.975, 0.16**2, 0.63**2),
    start=pj.models.StochasticVolatility(0.5, 0.8**2, 1.0),
    free=("phi", "sigma2", "beta2"),
    frozen=(),
    length=150_000,
    num_runs=20,
    paris_particles=500,
    num_backward=4,
    ffbsm_particles=110,
)


def compare(experiment: Experiment, study: Study, maximum: Any) -> None:
    """PaRIS beside FFBSm at the paper's particle counts. `maximum(ys)` is the exact estimate."""
    ys = study.series(experiment.size(study.length, 700))
    smoothers = {
        f"PaRIS, N = {study.paris_particles}": paper_paris(
            study.paris_particles, study.num_backward
        ),
        f"FFBSm, N = {study.ffbsm_particles}": paper_ffbsm(study.ffbsm_particles),
    }
    results = study.replicate(smoothers, ys, experiment.size(study.num_runs, 2))
    exact, best = study.exact_online_em(ys), maximum(ys)
    numbers = {"length": len(ys), "exact maximum": best, "exact online EM, last": exact[-1]}
    for name, result in results.items():
        numbers[name] = {
            "mean of last": as_array(result.history)[:, -1].mean(0),
            **study.errors(result, exact),
        }
    show(numbers)

    figure, axes = panels(len(study.free), 1, width=9, height=2.8)
    study.draw(axes, results, exact)
    for ax, value in zip(axes, best, strict=False):
        ax.axhline(value, color="C2", linestyle=":", label="exact maximum likelihood")
    axes[0].legend(fontsize="small", ncols=2)
    axes[0].set_title("The dashed line is the truth")
    estimates = {name: as_array(result.history) for name, result in results.items()}
    experiment.save({**numbers, "estimates by run, step and field": estimates}, figure)
