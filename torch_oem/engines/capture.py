"""Capture a function of tensors once, to be run again without Python."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Capturable = Callable[[list[Tensor]], list[Tensor]]
"""A function that may write into its tensors. Whatever else it reads, such as weights, may change only in place."""
# Up to this many multiplications for each matrix, a product is faster as a sum that the compiler can fuse.
LARGEST_FUSED_PRODUCT = 4096


def frozen(function: Capturable, arguments: list[Tensor], decompositions: dict[Any, Any] | None = None) -> Any:
    """Return the function's operations, with every Python number and branch fixed, just as a capture fixes them.

    It raises if the function reads a tensor's value. The result runs on any device, and the compiler takes it whole.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    return make_fx(function, decompositions, tracing_mode="fake", _allow_non_fake_inputs=True)(arguments)


def compiled(function: Capturable, arguments: list[Tensor]) -> Capturable:
    """Return the frozen function, with its operations fused by `torch.compile`."""
    products = dict.fromkeys([torch.ops.aten.mm.default, torch.ops.aten.bmm.default], _small_product)
    return torch.compile(frozen(function, arguments, products), fullgraph=True, dynamic=False)


def _small_product(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[-2:].numel() * right.shape[-1] > LARGEST_FUSED_PRODUCT:
        return NotImplemented
    return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)


def captured(function: Capturable, arguments: list[Tensor], pool: Any) -> Callable[[], list[Tensor]]:
    """Return a call that replays the function on these very tensors as a CUDA graph, and overwrites its last output.

    It raises if the function cannot be captured, and leaves the device usable. The tensors' values are used up.
    """
    with torch.cuda.device(arguments[0].device):
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):  # compiling, plans and workspaces must all come before the capture
            for _ in range(2):
                function([tensor.clone() for tensor in arguments])
        torch.cuda.current_stream().wait_stream(side)

        generator = torch.cuda.default_generators[torch.cuda.current_device()]
        spare, graph, usual_mode = generator.clone_state(), torch.cuda.CUDAGraph(), torch.cuda.get_sync_debug_mode()
        try:
            with warnings.catch_warnings(action="ignore"):  # that this mode is a prototype
                torch.cuda.set_sync_debug_mode("error")
            function(arguments)  # this names what waits for the host, which a failed capture does not
            torch.cuda.set_sync_debug_mode(usual_mode)
            # A failed capture leaves its own stream current. Other threads, such as a DataLoader's, may use the device.
            with (
                torch.cuda.stream(torch.cuda.current_stream()),
                torch.cuda.graph(graph, pool, capture_error_mode="thread_local"),
            ):
                outputs = function(arguments)
        except Exception:
            generator.graphsafe_set_state(spare)  # or every later draw on the device would fail
            raise
        finally:
            torch.cuda.set_sync_debug_mode(usual_mode)

    def replay() -> list[Tensor]:
        graph.replay()
        return outputs

    return replay


def copy_all(pairs: list[tuple[Tensor, Tensor]]) -> None:
    """Copy each pair's second tensor into its first, in one launch for each dtype."""
    for dtype in dict.fromkeys(target.dtype for target, _ in pairs):
        targets, sources = zip(*(pair for pair in pairs if pair[0].dtype == dtype), strict=True)
        torch._foreach_copy_(targets, sources)


def separate(tensor: Tensor) -> Tensor:
    """Return a contiguous copy, which shares memory with nothing."""
    return tensor.clone(memory_format=torch.contiguous_format)
