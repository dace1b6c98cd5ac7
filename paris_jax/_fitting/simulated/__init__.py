"""The search on a likelihood that has no score, by iterated filtering."""
