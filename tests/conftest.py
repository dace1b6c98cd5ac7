import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest

# Linux allows a process 65,530 memory maps, and XLA aborts when cached programs have taken them.
MOST_MAPS = 45_000


def pytest_configure(config):
    """Short tests spend their time compiling, which these flags cut by a third."""
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if hasattr(config, "workerinput"):  # it inherits the environment below
        return
    if "slow" not in config.option.markexpr.replace("not slow", ""):
        flags = ["--xla_backend_optimization_level=1"]
        flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    # The workers, and the processes that tests start, share what any of them has compiled.
    cache = tempfile.TemporaryDirectory()
    config.add_cleanup(cache.cleanup)
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache.name)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


def pytest_sessionfinish():
    """pytest ends by collecting garbage, which takes so long among JAX's caches that xdist would
    interrupt its worker."""
    gc.freeze()


@pytest.fixture(autouse=True)
def room_to_compile(request):
    """The long runs have hundreds of models, each with programs of its own."""
    maps, marks = Path("/proc/self/maps"), {mark.name for mark in request.node.iter_markers()}
    if (
        marks & {"slow", "integration"}
        and maps.exists()
        and maps.read_bytes().count(b"\n") > MOST_MAPS
    ):
        jax.clear_caches()


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Trace the code meant for accelerators. Use sizes of your own, or a cached trace is taken."""
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *operands, cpu, default: default(*operands)
    )
