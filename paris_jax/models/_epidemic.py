"""An epidemic in a closed population, as a simulator."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from paris_jax import StateSpaceModel, bounded, positive
from paris_jax.distributions import EulerMultinomial, NegativeBinomial, Simulator

Scalar = Float[Array, ""]
Compartments = Int[Array, " 3"]

# The mean of the reports when nobody has recovered, so that a stray one is not impossible.
_STRAY_REPORTS = 1e-6


class SIR(StateSpaceModel):
    """An epidemic in a closed population, as a simulator.

    The state counts the susceptible, the infected, and those who recovered during the step. The
    epidemic begins one step before the first report, which is negative binomial with a mean of
    `reporting` × recoveries.

    Args:
        transmission: Contacts of an infected person in a step.
        recovery: The rate at which the infected recover, for each step.
        reporting: The share of recoveries that is reported.
        susceptible: The share of the `population` that is so at first, beside `first_infected`.
        concentration: Of the reports. The larger it is, the nearer they are to Poisson's law.
        population: The number of people.
        first_infected: The number of the infected at the start.
        substeps: The binomial steps that make up one step.

    Example:
        >>> outbreak = pj.models.SIR(2, 1, 0.5, 0.9, population=10_000, first_infected=5)
        >>> compartments, reports = pj.simulate(key, outbreak, 20)
        >>> compartments.shape
        (20, 3)
    """

    transmission: Scalar = positive()
    recovery: Scalar = positive()
    reporting: Scalar = bounded(0, 1)
    susceptible: Scalar = bounded(0, 1)
    concentration: Scalar = positive(default=10.0)
    population: int = eqx.field(static=True, kw_only=True)
    first_infected: int = eqx.field(static=True, default=1, kw_only=True)
    substeps: int = eqx.field(static=True, default=7, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("population", "first_infected", "substeps"):
            value = getattr(self, name)
            if not (hasattr(value, "__index__") and 0 < value < 2**31):
                raise ValueError(f"`{name}` is {value!r}. Give an int, from 1 to 2 billion.")

    def initial(self, u: PyTree) -> Simulator:
        at_risk = jnp.round(self.susceptible * self.population).astype(jnp.int32)
        return self.transition(jnp.array([at_risk, self.first_infected, 0], jnp.int32), u)

    def transition(self, x: Compartments, u: PyTree) -> Simulator:
        dt = 1 / self.substeps

        def substep(x: Compartments, key: PRNGKeyArray) -> tuple[Compartments, None]:
            rates = jnp.stack([self.transmission * x[1] / self.population, self.recovery])
            infected, recovered = EulerMultinomial(x[:2], rates[:, None], dt).sample(key)[:, 0]
            return x + jnp.stack([-infected, infected - recovered, recovered]), None

        def advance(key: PRNGKeyArray) -> Compartments:
            return jax.lax.scan(substep, x.at[2].set(0), jax.random.split(key, self.substeps))[0]

        return Simulator(advance)

    def emission(self, x: Compartments, u: PyTree) -> NegativeBinomial:
        reports = self.reporting * x[2].astype(float) + _STRAY_REPORTS
        return NegativeBinomial(reports, self.concentration)
