"""The ways to maximise a likelihood. None of them judges the result."""
