"""Whether a function that is said to be linear is so."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_oem._linalg import on_host
from torch_oem._user_code import Caller, is_built_in

# Far below what a filter could notice, and above the rounding of a function that works in float32 inside.
LARGEST_BEND = 1e-5
_SCALES = [2.0**power for power in range(-30, 31, 5)]


def is_linear(caller: Caller) -> bool:
    """Tell whether a function claims to be linear, and no real call has shown otherwise."""
    return _claims(caller.function) and caller.findings.get("linear", True)


def is_unchecked(caller: Caller) -> bool:
    return "linear" not in caller.findings and _claims(caller.function) and not is_built_in(caller.function)


def can_check(like: Tensor) -> bool:
    """Tell whether values can be read now, on whichever device: nothing is tracing or capturing."""
    if torch.compiler.is_compiling() or type(like) is not Tensor or like.is_meta:
        return False
    return not (like.is_cuda and torch.cuda.is_current_stream_capturing()) and on_host(torch.empty(0, device="cpu"))


@torch.no_grad()
def check(caller: Caller, like: Tensor, inputs: dict[str, Any]) -> None:
    """Test on states of every magnitude that the midpoint of two maps to that of their values. `like` is (..., n)."""
    generator = torch.Generator().manual_seed(0)
    rounding = 100 * max(torch.finfo(item.dtype).eps for item in (like, caller.weights) if item is not None)
    holds = is_linear(caller)
    for scale in _SCALES:
        ends = torch.randn(2, 3, like.shape[-1], generator=generator, dtype=torch.float32, device="cpu").to(like)
        ends[1, 0] = -ends[0, 0] / 2  # one pair surely lies across a kink at zero
        values = caller(scale * torch.cat([*ends, ends.mean(0)]).expand(*like.shape[:-1], -1, -1), inputs)
        first, second, middle = values.chunk(3, -2)
        span, size = values.amax(-2) - values.amin(-2), values.abs().amax(-2)
        holds &= bool((((first + second) / 2 - middle).abs().amax(-2) <= LARGEST_BEND * span + rounding * size).all())
    caller.findings["linear"] = holds


def _claims(function: Any) -> bool:
    return type(function) in (nn.Identity, nn.Linear) or getattr(function, "linear", False) is True
