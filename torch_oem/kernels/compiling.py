"""How Numba compiles the kernels."""

import contextlib
import logging
import pickle
import zlib
from pathlib import Path
from typing import Any

from numba import njit, types
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _Lower(Lower):
    def setup_function(self, fndesc: Any) -> None:
        super().setup_function(fndesc)
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name, lowering_class = "lowering_for_size", _Lower


class _ShortLoops(Compiler):
    """Keeps LLVM from unrolling loops of a few turns, which triples the time to compile and slows the result."""

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [(_Lowering if step is NativeLowering else step, text) for step, text in pipeline.passes]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, func: Any) -> Any:
        if func.__name__ == "advance":  # the only kernel that keeps anyone waiting
            logging.getLogger("torch_oem").info("Compiling the filter for this machine. Later runs will reuse it.")
        return super().compile_extra(func)


# These functions allocate nothing, so they can skip reference counting, which costs more than a small product.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}
_PRIVATE: dict[str, Any] = {"no_cpython_wrapper": True, "pipeline_class": _ShortLoops}
inner = njit(**_OPTIONS, **_PRIVATE, forceinline=True)
outlined = njit(**_OPTIONS, **_PRIVATE)
spliced = njit(inline="always")  # for a large function with one caller, which would otherwise be optimised twice


class _Cache(FunctionCache):
    """A cache only saves time, so a damaged file is compiled again, and a full disk keeps nothing."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise nearly anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(sig, data)


def _cached(kernel: Any, function: Any) -> Any:
    # Numba names the cache after the function, and would miss a change in the files that it calls into.
    folder = Path(__file__).parent
    sources = b"".join(path.read_bytes() for path in [*sorted(folder.glob("*.py")), folder.parent / "_tuning.py"])
    function.__qualname__ += f"_{zlib.crc32(sources):x}"
    with contextlib.suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
        kernel._cache = _Cache(function)
    return kernel


def entry(function: Any, pipeline: Any = Compiler) -> Any:
    """Compile a kernel that Python calls, and cache it on disk."""
    return _cached(njit(**_OPTIONS, nogil=True, pipeline_class=pipeline)(function), function)


def callback(function: Any, arguments: Any) -> Any:
    """Compile a C function that returns nothing, and cache it on disk."""
    options = {name: _OPTIONS[name] for name in ("error_model", "fastmath")}
    kernel = _cached(CFunc(function, (arguments, types.void), {}, options), function)
    kernel.compile()
    return kernel


def dense_entry(function: Any) -> Any:
    return entry(function, _ShortLoops)
