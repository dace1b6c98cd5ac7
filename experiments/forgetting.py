"""The bias and the noise of the score of `Forgetful`, against the Kalman filter's."""

import jax
import numpy as np
from common import Experiment, as_array, panels, show
from exact import singular

import paris_jax as pj


def main() -> None:
    experiment = Experiment("forgetting", __doc__)
    length, size, num_runs = experiment.size((1000, 1000, 40), (1000, 50, 4))
    memories, keys = (5, 20, 80, np.inf), jax.random.split(jax.random.key(1), num_runs)
    figure, axes = panels(1, 2)
    numbers = {}
    for name, model in singular.TRUTHS.items():
        ys = pj.simulate(jax.random.key(0), model, length)[1]
        exact, information = singular.score_and_information(model, ys)
        whitener = np.linalg.inv(np.linalg.cholesky(information))

        @jax.jit
        def scores(memory, model=model, ys=ys):
            smoother = pj.Forgetful(size, memory=memory, ess_threshold=0.5)
            score = jax.grad(pj.log_likelihood, argnums=1)
            return jax.lax.map(lambda key: score(key, model, ys, smoother), keys)

        misses = np.array([(as_array(scores(float(m))) - exact) @ whitener.T for m in memories])
        noise = misses.var(axis=1, ddof=1).sum(axis=1) / 2
        bias = np.sum(misses.mean(axis=1) ** 2, axis=1) / 2 - noise / num_runs
        numbers[name] = {"memory": list(map(str, memories)), "bias": bias, "noise": noise}
        for ax, (kind, nats) in zip(axes, {"bias": bias, "noise": noise}.items(), strict=True):
            ax.plot(numbers[name]["memory"], nats, "o-", label=name)
            ax.set(xlabel="memory", ylabel=f"nats that the {kind} costs a Newton step")
    axes[0].legend()
    show(numbers)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
