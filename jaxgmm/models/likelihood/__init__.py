"""Maximum likelihood, least squares and other optima, as GMM on their first-order conditions."""

from functools import partial

from jaxgmm.storage import old_paths

__getattr__ = partial(old_paths.former_name, __name__)
