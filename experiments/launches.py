"""What a step of 20 seeds asks of a GPU, counted in the program that XLA compiles for an A100.

It needs `pip install "jax[cuda12]"`, but no GPU. It times nothing but the compiler.
"""

import json
import re
import time
from collections import Counter
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from common import Experiment, show
from jax.experimental import topologies

import paris_jax as pj

NUM_RUNS = 20
FIRST_BLOCK = 63  # the exact draws that a GPU makes before its loop, with 500 particles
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


def compiled_text(estimator: pj.Estimator, shape: tuple[int, ...]) -> str:
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    devices = topologies.get_topology_desc(
        "", "cuda", target_config=target, topology="1x1x1"
    ).devices
    placed = jax.sharding.SingleDeviceSharding(devices[0])
    keys = jax.ShapeDtypeStruct((NUM_RUNS,), jax.random.key(0).dtype, sharding=placed)
    ys = jax.ShapeDtypeStruct(shape, np.float32, sharding=placed)
    histories = jax.vmap(lambda key, ys: estimator.run(key, ys).history, (0, None))
    return jax.jit(histories).lower(keys, ys).compile().as_text()


def parse(text: str) -> dict[str, list[Instruction]]:
    """The instructions of each computation of an HLO module."""
    computations: dict[str, list[Instruction]] = {}
    current: list[Instruction] = []
    for line in text.splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) .*\{$", line):
            current = computations[header[1]] = []
        elif call := re.match(r" .*? = .*? ([a-z-]+)\(.*?\)(.*)", line):
            known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            callees = re.findall(r"%([\w.-]+)", call[2].split("metadata=")[0])
            current.append(Instruction(call[1], callees, int(known[1]) if known else None))
    return computations


def work(computations: dict[str, list[Instruction]], names: list[str], depth: int) -> Counter:
    """A branch counts as taken. So do loops of unknown length, once, as far as `depth` of them."""
    counts: Counter = Counter()
    for kind, callees, turns in (line for name in names for line in computations.get(name, [])):
        counts["launches"] += kind in KERNELS
        counts["loops of unknown length"] += kind == "conditional" or (
            kind == "while" and not turns
        )
        counts["library calls"] += kind == "custom-call"
        if kind in ("while", "conditional", "call"):
            # The host counts the turns of a loop whose length is known, and never runs its test.
            is_open = kind == "while" and not turns
            run = callees[-1:] if turns else callees[:1] if is_open and depth < 1 else callees
            inner = work(computations, run, depth - is_open)
            counts.update({name: count * (turns or 1) for name, count in inner.items()})
    return counts


def work_of_a_step(text: str, num_steps: int, depth: int = 9) -> dict[str, float]:
    """In the loop with most turns, which is the one over the last `num_steps` observations."""
    computations = parse(text)
    loops = [line for lines in computations.values() for line in lines if line.turns]
    longest = max(loops, key=lambda loop: loop.turns)
    steps_a_turn = round(num_steps / longest.turns)
    counts = work(computations, longest.callees[-1:], depth)
    return {name: count / steps_a_turn for name, count in counts.items()}


def measure(estimator: pj.Estimator, shape: tuple[int, ...]) -> dict[str, Any]:
    start = time.perf_counter()
    text = compiled_text(estimator, shape)
    seconds = time.perf_counter() - start
    nested = [work_of_a_step(text, shape[0], depth)["launches"] for depth in range(2)]
    return work_of_a_step(text, shape[0]) | {
        "launches outside those loops, and at each depth": np.diff(nested, prepend=0).tolist(),
        "seconds to compile": seconds,
    }


def share_of_steps_that_loop(model: Any, num_steps: int) -> float:
    """At which any of the runs turns accept-reject's loop. The GPU's code runs on the CPU."""
    estimator = pj.online_em(model, pj.PaRIS(500))
    ys = pj.simulate(jax.random.key(0), model, num_steps + 1)[1]

    def fallbacks(key: jax.Array) -> jax.Array:
        return jax.lax.scan(estimator.step, estimator.init(key, ys[0]), ys[1:])[1].fallbacks

    jax.clear_caches()
    with mock.patch("jax.lax.platform_dependent", lambda *args, cpu, default: default(*args)):
        counts = jax.jit(jax.vmap(fallbacks))(jax.random.split(jax.random.key(1), NUM_RUNS))
    return float(np.mean(counts.max(axis=0) > FIRST_BLOCK))


def main() -> None:
    experiment = Experiment("launches", __doc__)
    jax.config.update("jax_platforms", "cpu")
    scalar = pj.models.StochasticVolatility(0.8, 0.1, 1.0)
    vector = pj.models.VectorLinearGaussian(0.9 * np.eye(2), 0.1 * np.eye(2), np.eye(2), np.eye(2))
    metropolis = pj.PaRIS(500, backward=pj.Metropolis())
    cases = {
        "online EM, Metropolis": (pj.online_em(scalar, metropolis), (20_001,)),
        "the same, 2,000 steps": (pj.online_em(scalar, metropolis), (2000,)),
        "online EM, accept-reject": (pj.online_em(scalar, pj.PaRIS(500)), (20_001,)),
        "online EM, quasi-random": (pj.online_em(scalar, pj.PaRIS(quasi_random=True)), (20_001,)),
    }
    names = experiment.size(list(cases), ["the same, 2,000 steps"])
    numbers = {name: measure(*cases[name]) for name in names}
    persistent = pj.models.StochasticVolatility(0.975, 0.0256, 0.4)
    models = {"phi = .8": scalar, "phi = .975": persistent, "2 dimensions": vector}
    numbers["share of steps that loop"] = {
        name: share_of_steps_that_loop(model, experiment.size(1000, 10))
        for name, model in models.items()
    }
    show(numbers)
    experiment.path(".json").write_text(json.dumps(numbers, indent=1) + "\n")


if __name__ == "__main__":
    main()
