"""The first stage with particles: from any start to within a nat or so, with few of them."""

from paris_jax._fitting.leaps import MAX_LEAPS
from paris_jax._fitting.scored.climbing import climb
from paris_jax._fitting.scored.evaluation import Evaluator
from paris_jax._fitting.scored.geometry import Survey
from paris_jax._fitting.scored.leaping import leap
from paris_jax._fitting.scored.tuning import Freedom, choose_proposal
from paris_jax._fitting.task import Point

# A good start needs some ten steps and no leap. These bounds only end a search that goes nowhere.
_MAX_STEPS, _MAX_ROUNDS = 60, 4
# In nats. The bias of so few particles is about as large.
_NEAR = 0.5


def approach(evaluate: Evaluator, start: Point, freedom: Freedom) -> Survey:
    watch, here = evaluate.task.watch, Survey.of(evaluate, start)
    watch.reached(start, here.height)
    watch.begin("finding the scale")
    # The blind filter's states cannot take up a level that is off, as a guided one's would.
    for _ in range(MAX_LEAPS):
        if (there := leap(evaluate, here, mirrored=False)) is None:
            break
        watch.reached((here := there).point, here.height)
    watch.begin("climbing")
    for done in range(_MAX_ROUNDS):
        if freedom.proposal and choose_proposal(evaluate, here):
            here = Survey.of(evaluate, here.point)
        elif done and (there := leap(evaluate, here, mirrored=True)) is not None:
            here = there
        elif done:
            break
        here = climb(evaluate, here, _MAX_STEPS, _NEAR)
    return here
