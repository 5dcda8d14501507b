"""Call a Python function as machine code that Numba compiled, with arrays as bare pointers.

Its annotations say what it takes: the types below, and named tuples of them.
"""

import ctypes
import functools
import struct
from collections.abc import Callable, Iterator
from typing import Annotated, Any, get_type_hints

import numpy as np
from numba import types
from numba.extending import intrinsic

from ssm_gpo._types import Array
from ssm_gpo.compiler.native.library import compiled, load_numba

Float = Annotated[Any, types.float64]
Integer = Annotated[Any, types.int64]
Floats = Annotated[Any, types.CPointer(types.float64)]
Integers = Annotated[Any, types.CPointer(types.int64)]
Words = Annotated[Any, types.CPointer(types.uint64)]
Indices = Annotated[Any, types.CPointer(types.uint32)]
Flags = Annotated[Any, types.CPointer(types.int8)]


def address_of(array: Array) -> int:
    """All the memory that machine code touches passes through here, where tests can fence it."""
    # The buffer gives it in a quarter of the time, if there is one that can be written.
    if array.size and array.flags.carray:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return int(array.ctypes.data)


@intrinsic
def offset(_context: Any, pointer: Any, distance: Any) -> Any:
    def write(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], arguments[1:])

    return pointer(pointer, types.int64), write


def native_function(function: Callable[..., None], *helpers: Any) -> Callable[..., None]:
    """`helpers` are the other modules whose code or constants the function uses."""
    entry, layout = _entry(function, helpers)

    def call(*arguments: Any) -> None:
        entry(layout.pack(*_words(arguments, [])))

    return call


def _words(items: tuple[Any, ...], words: list[Any]) -> list[Any]:
    """Append the members of nested tuples, with addresses in place of arrays."""
    for item in items:
        if isinstance(item, tuple):
            _words(item, words)
        else:
            words.append(address_of(item) if isinstance(item, np.ndarray) else item)
    return words


@functools.cache
def _entry(function: Callable[..., None], helpers: tuple[Any, ...]) -> tuple[Any, struct.Struct]:
    """Every member is eight bytes, so the arguments are one row of words."""
    body, members = compiled(function), _members(function)

    def entry(arguments: Any) -> None:
        body(*arguments[0])

    signature = types.void(types.CPointer(types.Tuple(members)))
    library = load_numba(entry, signature, function, *helpers)
    pointer = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(library.address("entry"))
    codes = {types.float64: "d", types.int64: "q"}
    return pointer, struct.Struct("".join(codes.get(kind, "P") for kind in _flat(members)))


def _members(owner: Any) -> list[Any]:
    hints = get_type_hints(owner, include_extras=True)
    return [
        hint.__metadata__[0]
        if hasattr(hint, "__metadata__")
        else types.BaseTuple.from_types(_members(hint), hint)
        for name, hint in hints.items()
        if name != "return"
    ]


def _flat(items: Any) -> Iterator[Any]:
    for item in items:
        if isinstance(item, tuple | types.BaseTuple):
            yield from _flat(item)
        else:
            yield item
