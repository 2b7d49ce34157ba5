"""The local M-step moves each block of a `BlockCovariance` as a covariance of its own."""

from collections.abc import Iterator

from torch_oem.covariances import Covariance
from torch_oem.covariances.blocks import BlockCovariance
from torch_oem.evidence import EnsembleScore
from torch_oem.optim.moving import Moving

Scores = list[EnsembleScore]


def apart(name: str, covariance: Covariance, moving: Moving, scores: Scores) -> Iterator[tuple]:
    """Yield the name, the covariance, the moving estimate and the scores of each block that is estimated."""
    if not isinstance(covariance, BlockCovariance):
        yield name, covariance, moving, scores
        return
    for k, (block, span) in enumerate(covariance._estimated()):
        own = {key.removeprefix(f"{k} "): value for key, value in moving.items() if key.startswith(f"{k} ")}
        own |= {"raw": block.raw, "floor": moving["floor"][..., span]}
        yield f"{name} {k}", block, own, [EnsembleScore(covariance=block, rows=item.rows[..., span]) for item in scores]


def together(name: str, covariance: Covariance, moving: Moving, moved: dict[str, Moving]) -> Moving:
    """Return a covariance's moving estimate, given those of the blocks that `apart` named."""
    if not isinstance(covariance, BlockCovariance):
        return moved[name]
    each = [moved[f"{name} {k}"] for k in range(len(covariance.free))]
    kept = {f"{k} {key}": own[key] for k, own in enumerate(each) for key in own if key not in ("raw", "floor")}
    return moving | kept | {"raw": covariance._joined([own["raw"] for own in each])}
