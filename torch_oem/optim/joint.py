"""The joint M-step: one Fisher-scoring step on all the parameters of Q and R together. Mathematics: "The M-step".

The step is taken in whitened coordinates: with L Lᵀ = Q, the score is Lᵀ A L, and Q moves by L X Lᵀ. So steps shrink
along with an eigenvalue that nears zero, and the costly inverse of the information is recomputed only at milestones.
The step adds these to a `Moving`:

    gain: (..., parameters of Q and R, entries), this covariance's columns of a square root of the damped inverse
        information.
    explained: (..., n), the running mean of (Lᵀ N L)ᵢᵢ. It rescales the gain at every cycle, in case a column starts
        late, or the sampled cycles had unusual gaps.
    damping: (..., n), as a multiple of the step size.
    lift: (..., n), a term added to the score. It cancels the downward bias of steps that grow with Q.
"""

import torch
from torch import Tensor

from torch_oem import _tuning
from torch_oem._linalg import apply, cholesky, diagonal, outer, precise, whitener
from torch_oem.covariances import Covariance
from torch_oem.evidence import Score
from torch_oem.optim import score
from torch_oem.optim.information import Information, explained, has_every_parameter, root
from torch_oem.optim.moving import Moving, group_matrix, scoring_step, step_size, with_variances
from torch_oem.optim.step_space import Entries, in_spaces, spaces_of

KEYS = frozenset({"gain", "explained", "damping", "lift"})


def applies(covariances: dict[str, Covariance]) -> bool:
    """Return whether the information covers every parameter, and the runs share both covariances or neither."""
    return has_every_parameter(covariances) and len({item.batch_shape for item in covariances.values()}) == 1


def update(
    covariances: dict[str, Covariance],
    noise: dict[str, Moving],
    scores: dict[str, Score],
    updates: Tensor,
    gamma: Tensor,
    track: bool,
) -> dict[str, Moving]:
    """Move each matrix by its part of one damped Fisher-scoring step. While tracking, only its correlations move."""
    # The step is gainᵀ gain score. The first product adds up over Q and R, which couples them.
    half_step, parts = gamma.new_zeros(()), {}
    for name, covariance in covariances.items():
        moving, cycles = noise[name], score.pooled_runs(scores[name]) * updates
        used, A, N = score.Pooled.of(scores[name]).with_prior(covariance, cycles)
        matrix, gain, rate = moving["matrix"], moving["gain"], _rate(moving, updates, gamma, track)
        L, entries = root(covariance, matrix), Entries.of(covariance, only_diagonal=gain.shape[-1] == covariance.size)
        share = moving["explained"].lerp(explained(covariance, L, N), rate)
        damping = _total_damping(covariance, moving["damping"], rate, cycles)
        # The score belongs to the older matrix that the cycle was filtered with. Taking it for the current one is
        # unstable at long lags. So the step has the older matrix's units and starts from it, and the score is corrected
        # for the difference, which matters in the long steps of a column that has just begun.
        units = (diagonal(used) / diagonal(matrix)).nan_to_num(1, 1, 1)
        scale = outer((units * (share + damping).rsqrt()).sqrt())
        white = L.mT @ (A - N @ (matrix - used) @ N) @ L + (rate * moving["lift"]).diag_embed()
        half_step = half_step + apply(gain, entries.halved(entries.taken(white * scale)))
        moving = moving | {"matrix": matrix.lerp(used, rate.unsqueeze(-1)), "explained": share}
        parts[name] = moving, L, entries, scale * rate.unsqueeze(-1)

    steps = []
    for moving, _, entries, scale in parts.values():
        steps.append(entries.matrix(apply(moving["gain"].mT, half_step)) * scale)
    length = torch.cat([step.flatten(-2) for step in steps], -1).norm(dim=-1)[..., None, None]
    shortening = _tuning.LONGEST_STEP / length.clamp(min=_tuning.LONGEST_STEP)

    moved = {}
    for (name, (moving, L, _, _)), step in zip(parts.items(), steps, strict=True):
        matrix = moving["matrix"] + L @ (step * shortening) @ L.mT
        if track:
            matrix = with_variances(matrix, diagonal(noise[name]["matrix"]))
        moved[name] = moving | {"matrix": matrix}
    return moved


def renewed(
    covariances: dict[str, Covariance],
    noise: dict[str, Moving],
    information: Information,
    updates: Tensor,
    gamma: Tensor,
    track: bool,
) -> dict[str, Moving]:
    """Return the moving estimates with their gain, damping and lift recomputed from the information."""
    runs, spaces = information.sharing, spaces_of(covariances, {name: noise[name]["matrix"] for name in noise})
    fisher = in_spaces(information, spaces) / runs
    shares = {name: information.mean_explained(name) for name in spaces}
    coverage = information.by_variable(information.observed / information.weight)

    damped, dampings, scales = fisher.clone(), {}, {}
    for name, space in spaces.items():
        covariance = covariances[name]
        dampings[name] = _damping(covariance, shares[name], coverage[name], runs).to(gamma)
        rate = _rate(noise[name], updates, gamma, track)
        total = precise(_total_damping(covariance, dampings[name], rate, runs * updates))
        damped[..., space.own, space.own] += space.metric(total)
        # `update` divides by the same expression, with the running mean of the shares.
        scales[name] = space.entries.taken(outer((shares[name] + total) ** 0.25)).unsqueeze(-2)

    inverse_root, renewals = whitener(cholesky(damped)), {}
    for name, space in spaces.items():
        share, undamped = shares[name], space.by_variable(inverse_root.mT @ inverse_root @ fisher)
        # Steps grow as Q², but where an error is soon forgotten the true inverse information grows more slowly. Without
        # the lift, a noisy estimate would then stay longer below the truth than above it.
        excess = ((share.square() / space.by_variable(fisher)).clamp(max=1) - 2 * share).clamp(min=0)
        lift = _tuning.LIFT * _noisiness(covariances[name], runs) * excess * undamped
        gain = inverse_root[..., space.own] @ space.basis * scales[name]
        renewals[name] = {
            "explained": share.to(gamma),  # unless there is a running mean already
            **noise[name],
            "damping": dampings[name],
            "gain": gain.nan_to_num(0, 0, 0).to(gamma),
            "lift": lift.nan_to_num(0, 0, 0).to(gamma),
        }
    return renewals


def _damping(covariance: Covariance, share: Tensor, coverage: Tensor, runs: int) -> Tensor:
    """Return the damping (..., n), from the share of each error that is explained, and of cycles that observe it."""
    # A variable that changes slowly has small scores, and needs less damping. One that is seldom observed does not.
    groups = group_matrix(covariance, coverage)
    coverage = coverage @ groups / groups.sum(0)
    share_when_observed = torch.where(coverage > 1e-6, share / coverage, 1).clamp(*_tuning.DAMPED_SHARES)
    return _tuning.JOINT_DAMPING * _noisiness(covariance, runs) * share_when_observed


def _noisiness(covariance: Covariance, runs: int) -> float:
    """Return the number of parameters per variable and run. The noise in the matrix's eigenvalues grows with it."""
    return covariance._parameter_count / (covariance.size * runs)


def _rate(moving: Moving, updates: Tensor, gamma: Tensor, track: bool) -> Tensor:
    """Return the size of the joint step, of shape (..., 1)."""
    if track:
        return _tuning.scoring_rate(updates).clamp(_tuning.LEAST_TRACKING_RATE, _tuning.LARGEST_RATE).unsqueeze(-1)
    gamma = step_size(moving, updates, gamma, track)
    rate = scoring_step(moving, updates, gamma).maximum(_tuning.matching_rate(gamma))
    return torch.atleast_1d(rate.clamp(max=_tuning.LARGEST_RATE))


def _total_damping(covariance: Covariance, damping: Tensor, rate: Tensor, cycles: Tensor) -> Tensor:
    """Return the multiple (..., n) of the identity that is added to the information: the damping, and any prior."""
    total = (damping * rate).clamp(min=_tuning.LEAST_DAMPING)
    return total if covariance.prior_matrix is None else total + score.prior_share(covariance, cycles)
