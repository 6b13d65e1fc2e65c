"""What a wide batch would be without `tracing/lanes/`: the same fits under a plain `vmap`.

Every fit of a call then waits for the slowest. So the first round caps the iterations, and a second
and narrower one begins again those that met the cap.
"""

from dataclasses import replace
from unittest import mock

import jax
import numpy as np

from jaxgmm import Status
from jaxgmm.data import reader
from jaxgmm.engine import steps
from jaxgmm.problem import assembly
from jaxgmm.problem.layout import read_start
from jaxgmm.tracing import compilation

# Of the benchmark's easy samples, 99 in 100 end within these. On a GPU, one call takes the rest.
MOST_STEPS, MOST_ITERATIONS = 20, 30
NARROWER = 4
CAPPED = [Status.ITERATION_LIMIT, Status.WEIGHT_DID_NOT_SETTLE]


class TwoRounds:
    """Fits arrays shaped like `samples`, and returns estimates and errors, shape (2, fits, k)."""

    def __init__(self, model, samples, start, width):
        layout, flat = read_start(start)
        whole, _ = assembly.build_batch_model(model._options, reader.read(samples[0]), layout)
        capped = replace(whole, config=replace(whole.config, max_iterations=MOST_ITERATIONS))

        def program(model, most_steps):
            def fit(sample):
                with mock.patch.object(steps, "MAX_STEPS", most_steps):
                    found = model.estimate([sample], flat)[2]
                return found.solution.params, found.std_errors, found.status

            return compilation.jit(jax.vmap(fit))

        self._first, self._second = program(capped, MOST_STEPS), program(whole, steps.MAX_STEPS)
        self._width = width

    def __call__(self, samples):
        *numbers, status = in_calls(self._first, samples, self._width)
        numbers, slow = np.array(numbers), np.isin(status, CAPPED)
        if slow.any():
            numbers[:, slow] = in_calls(self._second, samples[slow], self._width // NARROWER)[:2]
        return numbers


def in_calls(program, samples, width):
    """Each call's data are copied, as the runner copies them, and the last is filled up."""
    parts = (samples[first : first + width] for first in range(0, len(samples), width))
    calls = [program(np.resize(p, (width, *p.shape[1:]))) for p in parts]
    return [np.concatenate(each)[: len(samples)] for each in zip(*calls, strict=True)]
