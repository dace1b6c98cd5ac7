"""Maximum likelihood for finite series: `fit`.

A method (`methods.py`) pairs one of `likelihoods/` with one of `searches/`. `verdict.py` judges the
`Maximum` that it returns, in one way for all methods.
"""
