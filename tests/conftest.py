import jax
import pytest


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Trace the code meant for accelerators. Use sizes of your own, or a cached trace is taken."""
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *operands, cpu, default: default(*operands)
    )
