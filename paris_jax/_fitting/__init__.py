"""Maximum likelihood for finite series: `fit`.

A method (`methods.py`) pairs one of `likelihoods/` with one of `searches/`, and returns a `Maximum`.
`verdict.py` judges that, in one way for all methods.
"""
