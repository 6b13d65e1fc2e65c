"""The options of a fit that change how it runs, and never what it finds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.errors import OptionError
from jaxgmm.problem.options import Options


@dataclass(frozen=True, eq=False)
class LongFit:
    """The arguments of `GMM.fit` with these names."""

    verbose: bool | None = None
    executor: Any = None
    checkpoint: Any = None
    origin: np.ndarray | None = None  # the user's start, from which a front door may move on

    def check(self, options: Options) -> None:
        if self.verbose is not None:
            checks.flag("verbose", self.verbose)
        if self.executor is not None:
            checks.executor(self.executor)
        if self.executor is not None and not options.black_box:
            raise OptionError(
                "executor shares out the evaluations of a black box. JAX takes the Jacobian of "
                "this g in one pass, on every core. Leave out executor, or pass black_box=True."
            )
        if options.solver is not None and (self.verbose or self.checkpoint is not None):
            raise OptionError(
                "An optax solver runs as one compiled program, which cannot show progress or keep "
                "a checkpoint. Use the built-in solver."
            )


QUIET = LongFit()  # but for the progress of a fit that turns out long
