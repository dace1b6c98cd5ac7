"""Several devices and several processes."""

import os
import socket
import subprocess
import sys

import pytest
from helpers import KEY, SV

import paris_jax as pj

SCRIPT = """if True:
    import sys, jax, numpy as np
    if len(sys.argv) > 1:
        address = "127.0.0.1:" + sys.argv[1]
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
    import paris_jax as pj
    assert jax.device_count() == 4
    model, key = pj.models.StochasticVolatility(.8, .1, 1), jax.random.key(0)
    run, ys = pj.online_em(model, pj.PaRIS(32), burn_in=10).run, np.sin(np.arange(20.0))
    plain = jax.vmap(run, (0, None))(jax.random.split(key, 5), ys)
    spread = pj.replicate(run, key, ys, 5)
    np.testing.assert_allclose(spread.history.phi, plain.history.phi, rtol=1e-4)
"""


@pytest.mark.parametrize("num_processes", [1, 2])
@pytest.mark.slow
def test_replicate_gives_the_results_of_vmap(num_processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(4 // num_processes)}
    arguments = [[]] if num_processes == 1 else [[port, "0"], [port, "1"]]
    workers = [
        subprocess.Popen([sys.executable, "-c", SCRIPT, *a], env=environment) for a in arguments
    ]
    try:
        assert [worker.wait(300) for worker in workers] == [0] * num_processes
    finally:
        for worker in workers:
            worker.kill()


def test_replicate_refuses_results_past_the_limit():
    with pytest.raises(ValueError, match="`num_runs`"):
        pj.replicate(pj.online_em(SV).run, KEY, [0.5] * 1000, 2**20)
