"""The built-in SIR model in a population so small that its states can be counted."""

import itertools

import numpy as np
from scipy import stats


def log_likelihood(model, ys) -> float:
    size, steps = model.population, model.substeps
    rate, recovery, reporting, share, k = (
        float(getattr(model, name))
        for name in ("transmission", "recovery", "reporting", "susceptible", "concentration")
    )
    law, total = {(round(share * size), model.first_infected, 0): 1.0}, 0.0
    for y in ys:
        for step in range(steps):
            before, law = law, {}
            for (s, i, r), mass in before.items():
                infections = stats.binom.pmf(range(s + 1), s, -np.expm1(-rate * i / size / steps))
                cures = stats.binom.pmf(range(i + 1), i, -np.expm1(-recovery / steps))
                for a, b in itertools.product(range(s + 1), range(i + 1)):
                    state = s - a, i + a - b, b + (r if step else 0)
                    law[state] = law.get(state, 0) + mass * infections[a] * cures[b]
        fits = stats.nbinom.pmf(y, k, k / (k + reporting * np.arange(size + 1) + 1e-6))
        evidence = sum(mass * fits[state[2]] for state, mass in law.items())
        law = {state: mass * fits[state[2]] / evidence for state, mass in law.items()}
        total += np.log(evidence)
    return total
