"""The generalized method of moments, compiled by JAX.

Importing jaxgmm turns on JAX's float64 mode for the whole process.
"""

import jax
import lazy_loader

# Every fit needs `model`, and the guard against forks in it must be in place before any fork.
from jaxgmm import model as model
from jaxgmm.storage import old_paths
from jaxgmm.version import __version__ as __version__

# The public names are those of `__init__.pyi`. Each is imported when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

jax.config.update("jax_enable_x64", True)
old_paths.install()
