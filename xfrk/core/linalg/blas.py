"""scipy's BLAS and LAPACK, callable from compiled kernels.

Each routine takes one tuple, in Fortran's order. A matrix is a flat array followed by an offset
into it. Routines are bound by symbol name, not by address, so that callers can be cached on disk.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from xfrk._runtime.compiled import blas_integer_bits

LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED = (ord(letter) for letter in "LLRNT")

_INTEGER_BITS = blas_integer_bits()
_SCALARS = {"c": "int8", "i": f"int{_INTEGER_BITS}", "d": "float64"}


def _interpreted(address: int, layout: str) -> Callable[[tuple[Any, ...]], int]:
    """Bind a routine through ctypes, for when NUMBA_DISABLE_JIT leaves the kernels as Python."""
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(layout))(address)

    def call(arguments: tuple[Any, ...]) -> int:
        given = iter(arguments)
        status = np.zeros(1, _SCALARS["i"])
        arrays = []
        for letter in layout:
            if letter == "s":
                arrays.append(status)
            elif letter == "m":
                arrays.append(next(given).reshape(-1)[next(given) :])
            else:
                arrays.append(np.array([next(given)], _SCALARS[letter]))
        routine(*(array.ctypes.data for array in arrays))
        return int(status[0])

    return call


def _routine(library: str, name: str, layout: str) -> Any:
    """Bind a routine. `layout` has a letter an argument: char, int, double, matrix or status."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _interpreted(address, layout)
    symbol = f"xfrk_{name}"
    binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, packed[0]), signature.args[0], strict=True)
        status = cgutils.alloca_once_value(builder, ir.IntType(_INTEGER_BITS)(0))
        pointers = []
        for letter in layout:
            if letter == "s":
                pointer = status
            elif letter == "m":
                array, kind = next(given)
                offset = context.cast(builder, *next(given), types.intp)
                data = context.make_array(kind)(context, builder, array).data
                pointer = builder.gep(data, [offset])
            else:
                value = context.cast(builder, *next(given), getattr(types, _SCALARS[letter]))
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(layout))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return builder.load(status)

    def call(typing_context: Any, arguments: Any) -> Any:
        return getattr(types, _SCALARS["i"])(arguments), generate

    call.__name__ = call.__qualname__ = name
    return intrinsic(call)


gemm = _routine("blas", "dgemm", "cciiidmimidmi")
symm = _routine("blas", "dsymm", "cciidmimidmi")
syrk = _routine("blas", "dsyrk", "cciidmidmi")
trmm = _routine("blas", "dtrmm", "cccciidmimi")
potrf = _routine("lapack", "dpotrf", "cimis")
trtri = _routine("lapack", "dtrtri", "ccimis")
