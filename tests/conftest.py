from pathlib import Path

import jax
import pytest

# Linux allows a process 65,530 memory maps, and XLA aborts when cached programs have taken them.
MOST_MAPS = 45_000


@pytest.fixture(autouse=True)
def room_to_compile():
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Trace the code meant for accelerators. Use sizes of your own, or a cached trace is taken."""
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *operands, cpu, default: default(*operands)
    )
