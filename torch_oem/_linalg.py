"""Small pure functions on batches of vectors and matrices."""

import math

import torch
from torch import Tensor

from torch_oem._tuning import PIVOT_ROUNDINGS, SINGULAR_ROUNDINGS


def is_readable(tensor: Tensor) -> bool:
    """Return whether Python may branch on a tensor's values: it has values, and is not being traced or captured."""
    if _is_transformed() or type(tensor) not in (Tensor, torch.nn.Parameter) or torch._C._len_torch_dispatch_stack():
        return False
    if tensor.is_cuda:
        return not (torch.cuda.is_current_stream_capturing() or torch.cuda.get_sync_debug_mode())
    return not tensor.is_meta


def on_host(tensor: Tensor) -> bool:
    """Return whether a tensor's values can be read without waiting for a device."""
    return is_readable(tensor) and tensor.is_cpu


def _is_transformed() -> bool:
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def widest(device: torch.device) -> torch.dtype:
    """Return the most precise dtype that a device has. Apple's GPUs have no double precision."""
    return torch.float32 if device.type == "mps" else torch.float64


def precise(tensor: Tensor) -> Tensor:
    """Return the tensor in the most precise dtype of its device."""
    return tensor if tensor.dtype == torch.float64 else tensor.to(widest(tensor.device))


def not_finite(tensor: Tensor) -> Tensor:
    """Return `~tensor.isfinite()`, in two GPU launches instead of five."""
    return tensor.nan_to_num() != tensor


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def outer(vector: Tensor) -> Tensor:
    return vector.unsqueeze(-1) * vector.unsqueeze(-2)


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply matrices (..., p, n) by vectors (..., n)."""
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def centred(members: Tensor) -> Tensor:
    """Return the anomalies of members of shape (..., m, n)."""
    return members - members.mean(-2, keepdim=True)


def sample_covariance(members: Tensor) -> Tensor:
    """Return the unbiased covariance (..., n, n) of members (..., m, n)."""
    anomalies = centred(members)
    return anomalies.mT @ anomalies / (members.shape[-2] - 1)


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor of a positive semi-definite matrix. A zero pivot gives a column of zeros.

    Where values cannot be read, as in a CUDA graph, the only singularity that is handled is a variance of zero. Any
    other zero pivot gives NaN, and the engine then runs those rows again outside the graph.
    """
    rounding = PIVOT_ROUNDINGS * torch.finfo(matrix.dtype).eps * diagonal(matrix)
    if on_host(matrix):  # the usual case, in few operations
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed.any() and (diagonal(factor).square() > rounding).all():
            return factor
    if not _is_transformed():
        empty = rounding <= 0
        factor, failed = torch.linalg.cholesky_ex(matrix + empty.diag_embed())
        lost = torch.logical_or(diagonal(factor).square() <= rounding, failed.unsqueeze(-1))
        factor = factor.masked_fill(empty.unsqueeze(-2), 0)
        if not is_readable(matrix):
            return factor.masked_fill(lost.unsqueeze(-2), torch.nan)
        if not lost.any():
            return factor
    # Column by column, singular matrices need neither jitter nor a branch.
    rows = torch.arange(matrix.shape[-1], device=matrix.device)
    columns = []
    for j in range(matrix.shape[-1]):
        pivot = matrix[..., j, j, None]
        zero = pivot <= rounding[..., j, None]
        columns.append(torch.where(zero | (rows < j), 0, matrix[..., j] * torch.where(zero, 1, pivot).rsqrt()))
        matrix = matrix - outer(columns[-1])
    return torch.stack(columns, -1)


def whitener(factor: Tensor) -> Tensor:
    """Return L⁻¹ with zero rows at the zero pivots, so that WᵀW is a generalised inverse of L Lᵀ."""
    zero = diagonal(factor) == 0
    inverted = torch.linalg.solve_triangular(factor + zero.diag_embed(), identity(zero.shape[-1], factor), upper=False)
    return inverted.masked_fill(zero.unsqueeze(-1), 0)


def inverse(matrix: Tensor) -> Tensor:
    """Return the inverse of a covariance, or a generalised inverse of a singular one."""
    half = whitener(cholesky(matrix))
    return half.mT @ half


def cancels(cross: Tensor, N: Tensor, variances: Tensor, dtype: torch.dtype) -> Tensor:
    """Return whether subtracting crossᵀ N cross cost any of the remaining `variances` (..., n) 30% of its digits."""
    subtracted = apply(cross.abs().mT, diagonal(N).abs().sqrt()).square()
    return (subtracted * torch.finfo(dtype).eps ** 0.3 > variances).any(-1)


def regress(outputs: Tensor, inputs: Tensor) -> Tensor:
    """Return the least-squares slope (..., p, n) of members (..., m, p) on members (..., m, n).

    With m ≤ n it is the slope of least norm.
    """
    return slope(centred(outputs), centred(inputs))


def slope(outputs: Tensor, inputs: Tensor) -> Tensor:
    """Return the result of `regress`, given the members' anomalies."""
    if inputs.shape[-2] > inputs.shape[-1]:
        half = whitener(cholesky(inputs.mT @ inputs))
        return outputs.mT @ (inputs @ half.mT) @ half
    # Anomalies sum to zero, so the last one is redundant, and would make their Gram matrix singular.
    outputs, inputs = outputs[..., :-1, :], inputs[..., :-1, :]
    half = whitener(cholesky(inputs @ inputs.mT))
    return (half @ outputs).mT @ (half @ inputs)


def observed_factor(covariance: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factor of a covariance's observed block, and whether that block is singular in each run.

    The factor keeps the shape (..., p, p), with the rows of the identity for the missing values.
    """
    block = torch.where(outer(observed), covariance, identity(covariance.shape[-1], covariance))
    factor, failed = torch.linalg.cholesky_ex(block)
    rounding = SINGULAR_ROUNDINGS * torch.finfo(block.dtype).eps * diagonal(block)
    return factor, torch.logical_or(failed, (diagonal(factor).square() <= rounding).any(-1))


def observed_whitener(factor: Tensor, observed: Tensor) -> Tensor:
    """Return the inverse of an `observed_factor`, with zero rows and columns for the missing values."""
    return torch.linalg.solve_triangular(factor, observed.to(factor).diag_embed(), upper=False)


def log_density(residuals: Tensor, factor: Tensor, observed: Tensor) -> Tensor:
    """Return log N(d; 0, L Lᵀ) for each of the residuals (..., k, p), which are zero where nothing was observed."""
    white = torch.linalg.solve_triangular(factor, residuals.mT, upper=False)
    constant = diagonal(factor).log().sum(-1).add(observed.sum(-1, dtype=factor.dtype), alpha=math.log(2 * math.pi) / 2)
    return torch.add(-constant.unsqueeze(-1), white.square().sum(-2), alpha=-0.5)


def pool(tensor: Tensor, batch_shape: torch.Size, event_dims: int = 2) -> Tensor:
    """Average over the leading runs that share a covariance of this batch shape. `event_dims` axes follow the runs."""
    shared = tensor.ndim - event_dims - len(batch_shape)
    return tensor.mean(tuple(range(shared))) if shared > 0 else tensor
