"""Several devices and several processes."""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import KEY, ROOT, SV

import paris_jax as pj

SCRIPT = ROOT / "tests/running/on_devices.py"


@pytest.mark.parametrize(
    "check, num_processes",
    [(check, 1) for check in ("replicate", "meshes", "other_calls", "one_mesh_after_another")]
    + [("replicate", 2), ("meshes", 2)],
)
@pytest.mark.integration
def test_devices_give_the_results_of_vmap(check, num_processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(4 // num_processes)}
    arguments = [[]] if num_processes == 1 else [[port, "0"], [port, "1"]]
    workers = [
        subprocess.Popen([sys.executable, SCRIPT, check, *a], env=environment) for a in arguments
    ]
    try:
        assert [worker.wait(600) for worker in workers] == [0] * num_processes
    finally:
        for worker in workers:
            worker.kill()


def test_replicate_refuses_results_past_the_limit():
    with pytest.raises(ValueError, match="`num_runs`"):
        pj.replicate(pj.online_em(SV).run, KEY, [0.5] * 1000, 2**20)


@pytest.mark.integration
def test_replicate_gives_a_feedback_model_its_own_inputs():
    class Driven(pj.models.LinearGaussian, pj.FeedbackModel):
        def presample(self):
            return np.zeros(1)

        def emission(self, x, u):
            return pj.distributions.Normal(x + 0.5 * u.past[0] + u.input, 1)

    run = pj.online_filter(Driven(0.8, 1, 1), num_particles=8).run
    ys, inputs = np.float32([0.3, -1, 2]), np.float32([1, 0, 3])
    alone = run(jax.random.split(KEY, 2)[1], ys, inputs=inputs)
    runs = pj.replicate(run, KEY, ys, 2, inputs=inputs)
    np.testing.assert_allclose(runs.mean[1], alone.mean, rtol=1e-4)
