"""Kernels that take several points at once, where the CPU and the C library can.

Data such as ``sin`` and ``atan2`` costs more than all else in a kernel. The GNU C library has these
functions for four arguments at a time, right to four units in the last place.
"""

import ctypes
import functools
import re

from mpi4py import MPI

import llvmlite.binding

from .._support.parallel import anywhere

#: The doubles in a register of AVX2.
LANES = 4

#: The most doubles that a kernel may put on the stack for its points.
MOST_VALUES = 2**14

#: Each function's number of arguments.
_FUNCTIONS = dict.fromkeys("sin cos tan asin acos atan sinh cosh tanh exp log erf".split(), 1)
_FUNCTIONS |= {"atan2": 2, "pow": 2}

#: They serve all kernels, since AVX2 also speeds the sums into an element's tensor.
#: Without contraction, sums and products are rounded alike on every CPU. GCC would join a sine and
#: a cosine into one call, which takes a single point.
FLAGS = ["-mavx2", "-ffp-contract=off", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
FLAGS += ["-fno-builtin-sin", "-fno-builtin-cos"]


def has_lanes(comm: MPI.Comm) -> bool:
    """Whether all ranks can run a kernel that is compiled with :data:`FLAGS`. Collective.

    The flags are part of a kernel's name in the cache, so other CPUs never load it.
    """
    return not anywhere(comm, not _load_library())


@functools.cache
def _load_library() -> bool:
    """Kernels are not linked to the library, since conda's linker knows only an older one."""
    try:
        library = ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL)
        features = llvmlite.binding.get_host_cpu_features()
    except (OSError, RuntimeError):
        return False
    names = (f"_ZGVdN{LANES}{'v' * count}_{name}" for name, count in _FUNCTIONS.items())
    return bool(features.get("avx2")) and all(hasattr(library, name) for name in names)


def declarations() -> str:
    """C code that tells GCC of those functions."""
    lines = ["#if defined(__GNUC__) && !defined(__clang__)"]
    for name, count in _FUNCTIONS.items():
        arguments = ", ".join(["double"] * count)
        lines.append(f'__attribute__((const, simd("notinbranch"))) double {name}({arguments});')
    return "\n".join([*lines, "#endif", ""])


def calls_library(code: str) -> bool:
    """Whether C code calls one of those functions. The compiler multiplies a square out."""
    without_squares = re.sub(r"\bpow\([^(),]+, 2(\.0)?\)", "", code)
    return re.search(rf"\b({'|'.join(_FUNCTIONS)})\(", without_squares) is not None
