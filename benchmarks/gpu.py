"""Compile each kind of program for an A100, which need not be present, and print a Markdown table.

    pip install ".[cuda]" && python benchmarks/gpu.py [WORD ...]

Words choose the cases whose names hold one. The exit status is 1 if any case fails. To run on a
device that is there, see `device.py`.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from unittest import mock

import jax
import numpy as np
from gpu_cases import BATCHES, OTHERS
from gpu_compiler import Program, absent_a100, iterations

from jaxgmm.engine.moments import blockwise
from jaxgmm.inference.weak import statistics
from jaxgmm.postestimation import inversion
from jaxgmm.replication import memory, program, runner
from jaxgmm.tracing import compilation

CASES = BATCHES | OTHERS
REPLICATIONS = 100_000  # for which a batch is compiled
# The launches depend on small things in what is traced, so those of this case are held to a bound.
WATCHED, MOST_LAUNCHES = "two-step, robust", 40


class CaughtError(Exception):
    """Ends a case once it has shown what it would run."""


def batch_for(device, case):
    """The program that the runner would settle on."""
    with mock.patch.object(runner, "run", side_effect=CaughtError) as run, suppress(CaughtError):
        case(2, None)
    job, stacked = run.call_args.args[0], run.call_args.kwargs.get("stacked", ())
    began = time.perf_counter()
    width = memory.first_width(job, stacked, REPLICATIONS, device.platform)
    while True:
        shape = program.Shape.of(job, stacked, REPLICATIONS, width)
        compiled = program.compile_for(device, job, shape, stacked)
        try:
            memory.check(memory.needs(compiled, job), np.inf, budgeted=True)
            break
        except memory.NoRoomError as shortage:
            width = shortage.narrower(width)
    seconds, text = time.perf_counter() - began, Program(compiled)
    launches = max(map(text.launches_of_turns, iterations(program.flow_of(job, stacked))))
    return seconds, width, memory.needs(compiled, job), launches, len(text.waiting_loops)


def programs_for(device, case):
    """The programs of a grid, or of each kind of pass over a block of a large sample."""
    grid = mock.Mock(wraps=inversion._at_points)
    passes = mock.Mock(wraps=blockwise._kernel(False))
    with (
        mock.patch.object(inversion, "_at_points", grid),
        mock.patch.object(blockwise, "_kernel", return_value=passes),
    ):
        case(1, None)
    kinds, began = {}, time.perf_counter()
    for calls, function, static in (
        (grid, statistics.at_points, (0, 4)),
        (passes, blockwise._on_block, (0,)),
    ):
        for call in calls.call_args_list:
            args = [
                arg if place in static else compilation.shapes_on(device, arg)
                for place, arg in enumerate(call.args)
            ]
            kinds[repr(args)] = jax.jit(function, static_argnums=static), args
    lowered = [function.lower(*args) for function, args in kinds.values()]
    programs = [compilation.with_known_options(each.compile, device.platform) for each in lowered]
    seconds, texts = time.perf_counter() - began, list(map(Program, programs))
    needed = max(memory.needs(each, ()) for each in programs)
    launches = max(text.launches() for text in texts)
    return seconds, "", needed, launches, max(len(text.waiting_loops) for text in texts)


def compiled_row(name):
    measure = batch_for if name in BATCHES else programs_for
    seconds, width, needed, launches, loops = measure(absent_a100(), CASES[name])
    lean = name != WATCHED or (launches <= MOST_LAUNCHES and loops == 1)
    cells = [f"{seconds:.0f}", width, f"{needed / 1e6:,.0f}", launches, loops]
    return cells, lean and needed <= memory.BUDGET


def table(names):
    """Each case has a process of its own, so that one which aborts the compiler hides no other."""
    print("| Case | Compiles in, s | Width | Memory, MB | Launches | Loops that wait |")
    print("|---" * 6 + "|", flush=True)
    passed, environment = True, os.environ | {"JAX_PLATFORMS": "cpu"}
    for name in names:
        command = [sys.executable, __file__, "--row", name]
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        cells, good = ([], False) if done.returncode else json.loads(done.stdout.splitlines()[-1])
        print(
            f"| {name}{'' if good else ' FAILED'} |", " | ".join(map(str, cells)), "|", flush=True
        )
        print(done.stderr[-2000:] if done.returncode else "", end="", file=sys.stderr)
        passed &= good
    return passed


def main(words):
    if words[:1] == ["--row"]:
        warnings.simplefilter("ignore")
        print(json.dumps(compiled_row(words[1])))
        return True
    names = [name for name in CASES if not words or any(word in name for word in words)]
    if not names:
        sys.exit(f"No case has such a name. They are: {'; '.join(CASES)}")
    return table(names)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
