"""Running a model in float64, which differences of its score need, without changing the model."""

import contextlib
import gc
import traceback
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import check_jaxpr

from paris_jax._analysis.walking import operations
from paris_jax._fitting.problem import FitProblem, Unsuitable
from paris_jax._modelling.densities import arrays_of_laws
from paris_jax._modelling.probe import state_like


@contextlib.contextmanager
def precisely(problem: FitProblem) -> Iterator[FitProblem]:
    """The problem in float64. Raises `Unsuitable` if that would be another problem."""
    problem.check_rules()
    own_program = None if problem.runs_in_float64 else _traced(problem)
    with jax.enable_x64(True), contextlib.ExitStack() as on_exit:
        if own_program is None or not _why_not(problem, own_draws := _widths_of_draws(own_program)):
            problem.runs_in_float64 = True
        else:
            # JAX holds on to the type that it first gave a NumPy array, as long as any program
            # uses that array. So such a model can change its precision only once those are gone.
            del own_program
            _forget_programs()
            on_exit.push(_forget_programs)
            if reason := _why_not(problem, own_draws):
                raise Unsuitable(reason)
        yield problem.in_float64


def _why_not(problem: FitProblem, own_draws: list[int]) -> str | None:
    """Why the model's code is not sound in float64."""
    try:
        check_jaxpr(jaxpr := _traced(problem.in_float64).jaxpr)
    except (TypeError, ValueError) as error:
        return f"the model does not run in float64: {str(error).partition(chr(10))[0]}"
    if own_draws != _widths_of_draws(jaxpr):
        raise Unsuitable(
            "the model's own random numbers change in float64, unless their `dtype` is given"
        )
    return None


def _traced(problem: FitProblem) -> Any:
    model, u = problem.frame, problem.first_input

    def arrays(x: Any, u: Any, leaves: Any) -> Any:
        at = eqx.combine(leaves, model)
        return eqx.filter(at.initial(u), eqx.is_array), arrays_of_laws(at, x, u)

    return jax.make_jaxpr(arrays)(state_like(model, u), u, eqx.filter(model, eqx.is_array))


def _widths_of_draws(jaxpr: Any) -> list[int]:
    """The bits in each random number that the model makes itself, as for fixed features."""
    return [a.params["bit_width"] for a in operations(jaxpr) if "bit_width" in a.params]


def _forget_programs(kind: Any = None, error: Any = None, frames: Any = None) -> None:
    """The frames of an exception on its way may hold some too."""
    traceback.clear_frames(frames)
    jax.clear_caches()
    gc.collect()
