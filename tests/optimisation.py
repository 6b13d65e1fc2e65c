"""Whether LLVM optimises the CPU's programs, which is two thirds of the time that they compile.

Most tests run a program for a few microseconds, and do without. Mark a test `optimised` if it runs
thousands of fits, or looks for a fault that only optimised code has. Other processes, such as those
of the examples, always compile as users do.
"""

import threading
from functools import lru_cache

import jax
from jax._src import compiler  # noqa: TID251
from jax._src.interpreters import mlir  # noqa: TID251

from jaxgmm.replication import program
from jaxgmm.tracing.compilation import compiler_options

_usual_options, _new_context = compiler.get_compile_options, mlir.make_ir_context
# Neither changes a program: they label its operations with their lines, and look for it on disk.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_compilation_cache", False)


def _unoptimised(*args, env_options_overrides=None, **named):
    given = env_options_overrides or compiler_options("cpu")  # a test's own `jit` has none
    # In one part, as the other cores run tests of their own.
    cheaper = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    options = given | cheaper
    return _usual_options(*args, env_options_overrides=options, **named)


@lru_cache(maxsize=4)
def _context_of(thread):
    """JAX makes one for each program, which takes as long as lowering a small one."""
    return _new_context()


def switch(on):
    on = on or jax.default_backend() != "cpu"
    if on and compiler.get_compile_options is _unoptimised:
        program._compiled.cache_clear()
    compiler.get_compile_options = _usual_options if on else _unoptimised
    _context_of.cache_clear()
    mlir.make_ir_context = _new_context if on else lambda: _context_of(threading.get_ident())
