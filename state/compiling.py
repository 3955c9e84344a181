"""Kernels: plain Python that numba compiles on first use, and keeps on disk if there is anywhere to write.

Until its machine code is ready, a kernel does small jobs as the Python that it is. The results are the same
to the last bit, so a cold start answers at once. A kernel can't make arrays: the caller passes them in, since
counting references to them took half of the time. Nor can it use `:=`, which numba gets wrong.
Compiled code checks no bounds, so a wrong index corrupts memory.
"""

from __future__ import annotations

import inspect
import mmap
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from hashlib import blake2b
from itertools import product
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 4  # numbers that `mix` works on at once
# A job of more items waits for the compiler. A smaller one waits about as long as Python would take.
FEW_ITEMS, SECONDS_AN_ITEM = 256, 0.002

_OPTIONS = {"error_model": "numpy", "_nrt": False}
_compiler = ThreadPoolExecutor(1, "compiler")
_parts: dict[Callable[..., Any], bool] = {}  # and whether numba knows of it yet


def part(function: Function) -> Function:
    """A function that kernels may call."""
    _parts[function] = False
    return function


class Kernel:
    """Its first argument is the number of items to work on. Give it arrays of the same types each time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._job: Future[tuple[Any, Any]] | None = None
        self._checked: Any = None
        self._unchecked: Any = None  # for one item, checking the arguments' types takes longer than the work

    def __call__(self, *arguments: Any) -> Any:
        count = arguments[0]
        if self._checked is None:
            self._job = self._job or _compiler.submit(_compile, self.function, arguments)
            if not wait([self._job], None if count > FEW_ITEMS else count * SECONDS_AN_ITEM).done:
                with np.errstate(all="ignore"):
                    return self.function(*arguments)
            self._unchecked, self._checked = self._job.result()
        return (self._unchecked if count == 1 else self._checked)(*arguments)


def reserved(shape: tuple[int, ...], dtype: Any) -> Any:
    """Zeros that take no memory until they are written, and give it back to the system when dropped."""
    count = int(np.prod(shape))
    pages = mmap.mmap(-1, max(count * np.dtype(dtype).itemsize, 1), access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, dtype, count).reshape(shape)


def record(whole: dict[str, Any], **real: Any) -> Any:
    """An array of one, for kernels. Its fields have the same types whatever those of the values are."""
    fields = [(name, "i8", ()) for name in whole] + [(name, "f8", np.shape(real[name])) for name in real]
    return np.array([(*whole.values(), *real.values())], fields)


def mix(target: Any, at: int, a: float, one: Any, here: int, b: float, other: Any, there: int) -> None:
    """target[at:] += a·one[here:] + b·other[there:], for LANES numbers of flattened arrays."""
    lanes = target.reshape(-1)[at : at + LANES]
    lanes[:] = lanes + a * one.reshape(-1)[here : here + LANES] + b * other.reshape(-1)[there : there + LANES]


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    import numba
    from numba.extending import register_jitable

    _register_mix()
    for each in [each for each, is_known in _parts.items() if not is_known]:
        _parts[register_jitable(forceinline=True, **_OPTIONS)(each)] = True
    # numba names its cache after the function, and notices a change in the function's own file only.
    function.__qualname__ = f"{function.__name__}_{fingerprint(function, arguments)}"
    options: dict[str, Any] = _OPTIONS | {"no_cfunc_wrapper": True}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is nowhere to write
        dispatcher = numba.njit(**options)(function)
    return dispatcher.compile(tuple(map(numba.typeof, arguments))), dispatcher


def fingerprint(function: Callable[..., Any], arguments: tuple[Any, ...] = ()) -> str:
    """Of all that goes into its machine code: its files, the constants from any other, the tuples' fields."""
    facts, reached = {repr(getattr(each, "_fields", "")) for each in arguments}, [function]
    for each in reached:
        names = each.__code__.co_names
        modules = [value for name in names if inspect.ismodule(value := each.__globals__.get(name))]
        for name, scope in product(names, [each.__globals__, *map(vars, modules)]):
            if isinstance(value := scope.get(name), int | float | tuple | np.ndarray):
                facts.add(f"{name}={value!r}")
            elif inspect.isfunction(value) and value in _parts and value not in reached:
                reached.append(value)
    for file in {__file__, *(each.__code__.co_filename for each in reached)}:
        facts.add(Path(file).read_text("utf-8"))
    return blake2b("\n".join(sorted(facts)).encode(), digest_size=8).hexdigest()


@cache
def _register_mix() -> None:
    """The compiler's own vector loops take longer to start than the filter's short rows take to finish."""
    from llvmlite import ir
    from numba import types
    from numba.extending import lower_builtin, type_callable

    typed, lowered, any_number = cast(Any, (type_callable, lower_builtin, types.VarArg))
    typed(mix)(lambda _: lambda target, at, a, one, here, b, other, there: types.void)
    lanes, index, number = ir.VectorType(ir.DoubleType(), LANES), types.intp, types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def address(n: int) -> Any:
            data = context.make_array(signature.args[n])(context, builder, values[n]).data
            at = context.cast(builder, values[n + 1], signature.args[n + 1], index)
            return builder.bitcast(builder.gep(data, [at]), lanes.as_pointer())

        total = builder.load(address(0), align=8, typ=lanes)
        for n in (2, 5):
            factor = ir.Constant(lanes, None)
            value = context.cast(builder, values[n], signature.args[n], number)
            for lane in range(LANES):
                factor = builder.insert_element(factor, value, ir.IntType(32)(lane))
            term = builder.load(address(n + 1), align=8, typ=lanes)
            total = builder.fadd(total, builder.fmul(factor, term))
        builder.store(total, address(0), align=8)
        return context.get_dummy_value()

    lowered(mix, any_number(types.Any))(emit)
