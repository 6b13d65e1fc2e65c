"""Maximum likelihood, least squares and other optima, as GMM on their first-order conditions."""

from jaxgmm.lazy import on_demand

# Pickles of release 0.1 look for these here.
__getattr__ = on_demand(__name__, {"LikelihoodFit": "scores", "Score": "scores"})
