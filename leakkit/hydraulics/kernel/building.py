"""Compiling a function for `native`, with Numba."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.np.arrayobj import populate_array

from leakkit.hydraulics.kernel.lanes import intrinsic, routine
from leakkit.hydraulics.kernel.native import ENTRY, Table

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


def llvm_code(function: Callable[..., None], kinds: tuple[Any, ...]) -> str:
    """A module whose ENTRY unpacks arguments of these `kinds` and calls `function`."""
    inner, arguments = routine(function), _numba_type(kinds)

    @intrinsic
    def unpack(_: Any, words: Any) -> Any:
        def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
            addresses = (builder.gep(values[0], [ir.IntType(64)(at)]) for at in count())
            return _unpacked(context, builder, arguments, (builder.load(one, align=1) for one in addresses))

        return arguments(words), code

    entry, signature = routine(lambda words: inner(*unpack(words))), (types.CPointer(types.int64),)
    entry.compile(signature)
    return str(entry.inspect_llvm(signature)).replace(entry.overloads[signature].fndesc.llvm_func_name, ENTRY)


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, Table):
        element = numba.from_dtype(np.dtype(kind.dtype))
        return types.Array(element, kind.ndim, "C" if kind.dense else "A", not kind.dense, aligned=kind.dense)
    if isinstance(kind, tuple):
        return types.BaseTuple.from_types([_numba_type(one) for one in kind], type(kind))
    return _SCALARS[kind]


def _unpacked(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        members: Any = kind
        return context.make_tuple(builder, kind, [_unpacked(context, builder, one, words) for one in members])
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(next(words), array.data.type)
        shape, strides = ([next(words) for _ in range(kind.ndim)] for _ in range(2))
        populate_array(array, data, shape, strides, context.get_abi_sizeof(context.get_data_type(kind.dtype)), None)
        return array._getvalue()
    if kind == types.float64:
        return builder.bitcast(next(words), ir.DoubleType())
    return context.cast(builder, next(words), types.int64, kind)
