"""What a step of 20 seeds asks of a GPU, counted in the program that XLA compiles for an A100.

It needs `pip install "jax[cuda12]"`, but no GPU, and it times nothing. How often a loop turns or a
branch is taken depends on the data, so the GPU's code is run once on the CPU to count that.
"""

import itertools
import json
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import by_hand
import jax
import numpy as np
from common import Experiment, show
from jax.experimental import topologies
from jax.extend.core import jaxpr_as_fun

import paris_jax as pj
from paris_jax._lowering import device
from paris_jax._lowering.rewriting import with_equations, with_programs

NUM_RUNS = 20
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "cuda_compute_capability": "{ major: 8 }",
}
KERNELS = ("fusion", "custom-call", "copy", "sort", "scatter", "dynamic-update-slice")


class Instruction(NamedTuple):
    kind: str
    callees: list[str]
    turns: int | None  # of a loop whose length is known
    label: str | None  # of any other loop, or of a branch


def labelled(program: Any, outcomes: Counter | None, numbers: Any) -> Any:
    """With a label on each `while` and `cond`. Its decisions are added to any `outcomes`."""

    def changed(equation: Any) -> Any:
        equation = with_programs(equation, lambda inner: labelled(inner, outcomes, numbers))
        if (name := equation.primitive.name) not in ("while", "cond"):
            return equation
        label, options = f"open{next(numbers)}", equation.params

        def note(decision: np.ndarray) -> np.ndarray:
            # If the runs decide apart, a turn of the loop repeats its test.
            outcomes[label, int(np.max(decision))] += 0.5 if decision.ndim and decision.any() else 1
            return decision

        def noted(decision: jax.Array) -> jax.Array:
            like = jax.ShapeDtypeStruct(decision.shape, decision.dtype)
            return decision if outcomes is None else jax.pure_callback(note, like, decision)

        def call(*operands: jax.Array) -> list:
            if name == "cond":
                return equation.primitive.bind(noted(operands[0]), *operands[1:], **options)
            test = options["cond_jaxpr"]
            test = jax.make_jaxpr(lambda *a: noted(*jaxpr_as_fun(test)(*a)))(*test.in_avals)
            return equation.primitive.bind(*operands, **options | {"cond_jaxpr": test})

        call.__name__ = label  # which the compiled program keeps
        (new,) = jax.make_jaxpr(jax.jit(call))(*(a.aval for a in equation.invars)).eqns
        return new.replace(invars=equation.invars, outvars=equation.outvars)

    return with_equations(program, list(map(changed, getattr(program, "jaxpr", program).eqns)))


def compiled_text(function: Callable, *arguments: Any) -> str:
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    devices = topologies.get_topology_desc(
        "", "cuda", target_config=target, topology="1x1x1"
    ).devices
    placed = jax.sharding.SingleDeviceSharding(devices[0])
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=placed) for a in arguments)
    return jax.jit(function).lower(*shapes).compile().as_text()


def parse(text: str) -> dict[str, list[Instruction]]:
    """The instructions of each computation of an HLO module."""
    computations: dict[str, list[Instruction]] = {}
    current: list[Instruction] = []
    for line in text.splitlines():
        if header := re.match(r"(ENTRY)? ?%(\S+) .*\{$", line):
            current = computations[header[1] or header[2]] = []
        elif call := re.match(r" .*? = .*? ([a-z-]+)\(.*?\)(.*)", line):
            known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            callees = re.findall(r"%([\w.-]+)", re.split("metadata=|control-pred", call[2])[0])
            callees = callees[::-1] if "true_computation" in call[2] else callees
            label = (re.findall(r"open\d+", call[2]) or [None])[-1]
            current.append(Instruction(call[1], callees, known and int(known[1]), label))
    return computations


def work(
    computations: dict[str, list[Instruction]], outcomes: Counter, name: str = "ENTRY"
) -> np.ndarray:
    """The launches, the waits for the host and the library calls, on average over the calls."""
    total = np.zeros(3)
    for kind, callees, turns, label in computations[name]:
        total += kind in KERNELS, 0, kind == "custom-call"
        if kind not in ("while", "conditional", "call"):
            continue
        inner = [work(computations, outcomes, callee) for callee in callees]
        seen = np.array([outcomes[label, k] for k in range(len(inner))])
        if kind == "call" or turns:  # the host counts the turns, and never runs the test
            total += (turns or 1) * inner[-1]
        elif kind == "conditional":
            total += np.array([0, 1, 0]) + seen @ np.array(inner) / max(seen.sum(), 1)
        else:
            mean = seen[1] / max(seen[0], 1)
            total += (mean + 1) * (inner[0] + np.array([0, 1, 0])) + mean * inner[1]
    return total


def as_on_a_gpu(run: Callable, keys: jax.Array, ys: Any, outcomes: Counter | None) -> Callable:
    jax.clear_caches()
    with (
        mock.patch("jax.lax.platform_dependent", lambda *args, cpu, default: default(*args)),
        mock.patch.object(device._call_p, "bind", device._side_by_side),
    ):
        program = jax.make_jaxpr(jax.vmap(run, (0, None)))(keys, ys)
    return jaxpr_as_fun(labelled(program, outcomes, itertools.count()))


def measure(run: Callable, ys: Any) -> dict[str, float]:
    keys, outcomes = jax.random.split(jax.random.key(1), NUM_RUNS), Counter()
    compiled = parse(compiled_text(as_on_a_gpu(run, keys, ys, None), keys, ys))
    if work(compiled, outcomes)[1]:
        # Sums over all pairs are slow on a CPU. What replaces them has no loop, and so no label.
        with mock.patch("paris_jax._filtering.indexing._MOST_PAIRED", 0):
            jax.block_until_ready(jax.jit(as_on_a_gpu(run, keys, ys, outcomes))(keys, ys))
    counts = work(compiled, outcomes) / len(ys)
    return dict(zip(("launches", "waits", "library calls"), counts.tolist(), strict=True))


def history(estimator: pj.Estimator) -> Callable:
    return lambda key, ys: estimator.run(key, ys).history


def as_outside_jit(run: Callable) -> Callable:
    """There the series is padded, and so its length is not known to the compiler."""

    def padded(key: jax.Array, ys: jax.Array) -> Any:
        with mock.patch("paris_jax._numerics.padding.is_eager", lambda: True):
            return run(key, ys)

    return padded


def cases() -> dict[str, tuple[Callable, Any]]:
    scalar = pj.models.StochasticVolatility(0.8, 0.1, 1.0)
    vector = pj.models.VectorLinearGaussian(0.9 * np.eye(2), 0.1 * np.eye(2), np.eye(2), np.eye(2))
    outbreak = pj.models.SIR(0.3, 0.2, 0.5, 0.9, population=10**6, first_infected=100)
    ys, pairs, counts = (
        pj.simulate(jax.random.key(0), model, length)[1]
        for model, length in ((scalar, 10_000), (vector, 2561), (outbreak, 50))
    )
    metropolis = pj.PaRIS(backward=pj.Metropolis())
    em, some = history(pj.online_em(scalar, metropolis)), ys[:2561]
    return {
        "online EM, Metropolis": (em, some),
        "the same over 1,000 steps, outside jit": (as_outside_jit(em), ys[:1000]),
        "the same by hand": (lambda key, ys: by_hand.run(key, ys, unroll=4), some),
        "online EM, quasi-random": (history(pj.online_em(scalar)), some),
        "online EM, accept-reject": (history(pj.online_em(scalar, pj.PaRIS())), some),
        "the same, N = 1,000": (history(pj.online_em(scalar, pj.PaRIS(1000))), ys[:200]),
        "online EM, 2 dimensions": (history(pj.online_em(vector, metropolis, frozen="C")), pairs),
        "the filter of an SIR simulator": (
            lambda key, ys: pj.log_likelihood(key, outbreak, ys, pj.PathSpace()),
            counts,
        ),
        "recursive_ml": (history(pj.recursive_ml(scalar)), ys),
    }


def main() -> None:
    experiment = Experiment("launches", __doc__, only="a part of the names of the cases")
    jax.config.update("jax_platforms", "cpu")
    numbers = {}
    for name, case in list(cases().items())[: experiment.size(None, 1)]:
        if (experiment.arguments.only or "") in name:
            numbers[name] = measure(*case)
            show({name: numbers[name]})
    experiment.path(".json").write_text(json.dumps(numbers, indent=1) + "\n")


if __name__ == "__main__":
    main()
