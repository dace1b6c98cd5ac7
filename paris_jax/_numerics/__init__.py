"""Trees, keys, small linear algebra and other helpers that know nothing of state-space models."""
