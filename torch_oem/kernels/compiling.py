"""How Numba compiles and caches the kernels, and when a job is too small to wait for that."""

import contextlib
import functools
import logging
import pickle
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite.binding import Linkage
from numba import njit, types
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.typed_passes import NativeLowering

from torch_oem import kernels
from torch_oem.kernels.interpreted import interpreted


class _LowerForSize(Lower):
    def setup_function(self, fndesc: Any) -> None:
        super().setup_function(fndesc)
        self.function.attributes.add("optsize")

    def lower_getitem(self, result: Any, expression: Any, target: Any, index: Any, signature: Any) -> Any:
        return super().lower_getitem(result, expression, target, index, _without_negative_indices(signature))

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        return super().lower_setitem(target, index, value, _without_negative_indices(signature))


def _without_negative_indices(signature: Any) -> Any:
    """Make an array's indices unsigned. No kernel counts from the end, and testing for that would slow every loop."""

    def unsigned(index: Any) -> Any:
        if isinstance(index, types.Tuple | types.UniTuple):
            return types.BaseTuple.from_types([unsigned(part) for part in index])
        return types.uintp if isinstance(index, types.Integer) else index

    target, index, *value = signature.args
    return signature.replace(args=(target, unsigned(index), *value)) if isinstance(target, types.Array) else signature


class _WholeProgram(JITCodeLibrary):
    """Optimizes a kernel together with all that it calls, once.

    Numba would optimize and assemble each function again for every caller above it. And it would keep them all
    visible from outside, where a call passes nine words for each matrix, of which three are read.
    """

    is_called_from_python = True

    def _optimize_final_module(self) -> None:
        module = self._final_module
        if not self.is_called_from_python:  # callers link this copy, and nothing needs the original
            self._shared_module = module.clone()
            for function in _defined(self._shared_module):
                function.linkage = Linkage.linkonce_odr
        for function in _defined(module):
            if not self.is_called_from_python or function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        super()._optimize_final_module()


def _defined(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringForSize(NativeLowering):
    _name, lowering_class = "lowering_for_size", _LowerForSize

    def run_pass(self, state: Any) -> bool:
        state.library = _WholeProgram(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.is_called_from_python = not state.flags.no_cpython_wrapper
        state.library.enable_object_caching()
        return super().run_pass(state)


class _ShortLoops(Compiler):
    """Keeps LLVM from unrolling short loops, which would triple the time to compile and slow the result."""

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_LoweringForSize if stage is NativeLowering else stage, text) for stage, text in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, func: Any) -> Any:
        if func.__name__ == "advance":  # the only kernel that takes long to compile
            logging.getLogger("torch_oem").info("Compiling the filter for this machine. Later runs will reuse it.")
        with kernels.clock.stopped():
            return super().compile_extra(func)


# The kernels allocate nothing, so they can skip reference counting, which costs more than a small product.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# The compiler may not fuse a product with a sum in the dense kernels: the interpreter could not round as it would.
_DENSE: dict[str, Any] = _OPTIONS | {"fastmath": False}
_FUSED: dict[str, Any] = {"fastmath": {"contract"}}


class _Subroutine(CPUDispatcher):
    """A function that only other kernels call."""

    def __init__(self, function: Any, forceinline: bool) -> None:
        options = _DENSE | {"nopython": True, "no_cpython_wrapper": True, "forceinline": forceinline}
        super().__init__(function, targetoptions=options, pipeline_class=_ShortLoops)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would compile it anew for each constant argument. LLVM folds those anyway.
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


def inner(function: Any) -> Any:
    """Make a subroutine that is copied into each of its callers."""
    return _Subroutine(function, forceinline=True)


def outlined(function: Any) -> Any:
    """Make a subroutine that its callers share."""
    return _Subroutine(function, forceinline=False)


class _Cache(FunctionCache):
    """A disk cache that never fails: a damaged file is compiled again, and a full disk stores nothing."""

    def is_empty(self) -> bool:
        try:
            return not self._cache_file._load_index()
        except Exception:  # unpickling a damaged file can raise nearly anything
            return True

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's own method first imports all that compiling needs, SciPy included. Loading needs only its runtime.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(sig, data)


@functools.cache
def _checksum() -> str:
    """Return a checksum of all the kernels' sources."""
    folder = Path(__file__).parent
    sources = b"".join(path.read_bytes() for path in [*sorted(folder.glob("*.py")), folder.parent / "_tuning.py"])
    return f"{zlib.crc32(sources):x}"


def _cached(kernel: Any, function: Any) -> Any:
    # Numba names the cache after the function, and would miss a change in the files that it calls into.
    function.__qualname__ += f"_{_checksum()}"
    with contextlib.suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
        kernel._cache = _Cache(function)
    return kernel


def entry(function: Any) -> Any:
    """Make a kernel that Python calls. It is compiled at its first call, and cached on disk."""
    return _cached(njit(**_OPTIONS, **_FUSED, nogil=True)(function), function)


def callback(function: Any, arguments: Any) -> Any:
    """Compile a C function that returns nothing, and cache it on disk."""
    kernel = _cached(CFunc(function, (arguments, types.void), {}, {"error_model": "numpy", **_FUSED}), function)
    kernel.compile()
    return kernel


class DenseKernel:
    """A kernel on small matrices, which is interpreted for as long as that is quicker than compiling it.

    Both ways give the same bits, so the change can come between any two calls. A kernel that is in the cache is always
    loaded from there. Otherwise calls are interpreted while `kernels.budget` covers them.

    Args:
        function: the kernel's source. It returns nothing.
        seconds: estimates from the function's arguments how long the interpreter would take.
    """

    _lock = threading.Lock()

    def __init__(self, function: Callable[..., None], seconds: Callable[..., float]) -> None:
        self.function, self.seconds = function, seconds
        self.compiled = _cached(njit(**_DENSE, pipeline_class=_ShortLoops, nogil=True)(function), function)
        cache = self.compiled._cache
        self.folder = Path(cache.cache_path) if isinstance(cache, _Cache) else None
        self.is_interpreted = self.folder is None or cache.is_empty()

    def __call__(self, *arguments: Any) -> None:
        with self._lock:
            if self.is_interpreted:
                tally = self.folder and self.folder / f"interpreted_{_checksum()}"
                self.is_interpreted = kernels.budget.spend(self.seconds(*arguments), tally)
            function = interpreted(self.function) if self.is_interpreted else self.compiled
        with np.errstate(all="ignore"):
            function(*arguments)


def dense_entry(seconds: Callable[..., float]) -> Callable[[Callable[..., None]], DenseKernel]:
    """Return a decorator that makes a `DenseKernel` with this estimate of the interpreter's time."""
    return functools.partial(DenseKernel, seconds=seconds)
