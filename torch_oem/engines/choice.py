"""Which engine runs a step."""

from dataclasses import dataclass

import torch

from torch_oem.engines import graph, numba
from torch_oem.engines.base import Engine
from torch_oem.engines.eager import EagerEngine
from torch_oem.step import OnlineStep


@dataclass
class EngineChoice:
    """The `engine` and `compile` options of one fit. Once a graph has failed, later passes do not try again."""

    wanted: str = "auto"
    compile: bool = False
    failure: str | None = None

    @torch.no_grad()
    def engine(self, step: OnlineStep, runs: torch.Size) -> Engine:
        """Return the engine that was asked for, or else the fastest that can run the step."""
        if self.wanted == "eager" or self.failure:
            return EagerEngine(step, self.failure or "it was asked for")
        device = step.model.prior_mean.device
        names = ["graph"] if device.type == "cuda" else ["numba", "graph"] if self.compile else ["numba"]
        for name in names if self.wanted == "auto" else [self.wanted]:
            if (reason := numba.refusal(step, runs) if name == "numba" else graph.refusal(step)) is None:
                return numba.NumbaEngine(step) if name == "numba" else graph.GraphEngine(step, self.compile, self._fail)
        if self.wanted != "auto":
            raise ValueError(f"the {self.wanted} engine cannot run this fit: {reason}")
        return EagerEngine(step, reason)

    def _fail(self, reason: str) -> None:
        self.failure = reason
