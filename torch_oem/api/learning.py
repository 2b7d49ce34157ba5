"""From the learning options of `fit` to its plan."""

import copy
import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader

from torch_oem._limits import as_count
from torch_oem.api.evaluation import log_likelihood_of
from torch_oem.covariances import Covariance
from torch_oem.distributed.exchange import place
from torch_oem.fitting.online import Plan
from torch_oem.fitting.options import FitOptions
from torch_oem.learning.defaults import for_training
from torch_oem.learning.epochs import Epochs, Regime
from torch_oem.learning.estimator import LOSSES, Estimator
from torch_oem.learning.losses import Surrogate
from torch_oem.learning.trainer import Trainer
from torch_oem.likelihood.objective import MOST_PARAMETERS, is_searchable
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import Loop
from torch_oem.systems import RK4, Linear
from torch_oem.systems.linear import free_entries

# The options of `fit` that the estimator takes as they are.
PASSED_ON = ("filter", "e_step", "members", "lag", "seed", "track", "bias", "outliers", "engine", "compile")


@dataclass(frozen=True)
class Learning:
    """The options of `fit` that say what to learn, and how. With a loader, there may be no optimizer."""

    optimizer: Any
    scheduler: Any
    clip: float | None
    epochs: int | None
    loss: str
    validation: Any
    loader: DataLoader | None
    is_stream: bool
    distributed: bool

    def plan(self, options: FitOptions, model: StateSpaceModel) -> tuple[Plan, dict[str, Tensor]]:
        """Return the plan, and the parameters that it learns, by name."""
        self._check(options)
        noise = getattr(options.filter(model), "observation_noise", None) if callable(options.filter) else None
        learned = {} if self.optimizer is None else _learned(model, noise, self.optimizer)
        asked = (self.epochs, self.validation, self.clip, self.loader)
        is_plain = self.optimizer == "auto" and self.loss == "e-step" and all(item is None for item in asked)
        if is_plain and _is_exactly_learnable(options, model, learned):
            return Plan(replace(options, filter="kalman"), learned=learned), learned
        if options.method == "batch":
            raise ValueError(
                "batch EM takes no loader, and learns only a linear model's transition and offset; "
                "use the method auto or online"
            )
        if exact_only := [
            name for name, item in learned.items() if item is model.prior_mean or _is_masked(model, item)
        ]:
            raise ValueError(
                f"only the exact search learns a prior's mean or chosen entries, as of {exact_only[0]}. It needs a "
                "linear model, the method auto and optimizer='auto', with no other option of training"
            )
        if learned:
            options = for_training(options, model, sum(item.numel() for item in learned.values()))
        is_own_score = callable(self.validation) or self.validation is None
        regime = Regime(
            epochs=self.epochs,
            scheduler=self.scheduler,
            score=self.validation if is_own_score else log_likelihood_of(model, self.validation, options),
            score_is_likelihood=not is_own_score,
            loader=self.loader,
            is_stream=self.is_stream,
        )
        # The pass starts again whenever a stream's opening rows have doubled, and so must the learning.
        owners: list[Any] = [model.dynamics, model.observation, self.optimizer, self.scheduler]
        starts = [(part, copy.deepcopy(part.state_dict())) for part in owners if hasattr(part, "state_dict")]
        values = [(item, item.detach().clone()) for item in learned.values()]

        def build_procedure(loop: Loop, *_: Any) -> Epochs:
            for part, start in starts:
                part.load_state_dict(copy.deepcopy(start))
            for parameter, value in values:
                parameter.data.copy_(value)
            passed = {name: getattr(options, name) for name in PASSED_ON}
            estimator = Estimator(loop.model, options.estimate, loss=self.loss, **passed)
            estimator._rebuild(options)
            estimator._pools = self.distributed and place()[1] > 1
            return Epochs(loop, options, Trainer(estimator, learned, self.optimizer, self.clip), regime)

        return Plan(options, build_procedure=build_procedure), learned

    def _check(self, options: FitOptions) -> None:
        optimizer, scheduler = self.optimizer, self.scheduler
        if optimizer not in (None, "auto") and not isinstance(optimizer, torch.optim.Optimizer):
            raise TypeError(f"optimizer must be a torch optimizer or 'auto', not {optimizer!r:.60}")
        if isinstance(optimizer, torch.optim.LBFGS):
            raise ValueError("LBFGS needs a loss that it can evaluate again. Use Adam or SGD, or optimizer='auto'")
        if scheduler is not None and not (isinstance(scheduler, LRScheduler) and scheduler.optimizer is optimizer):
            raise ValueError("scheduler must be a torch scheduler that was built on the optimizer that is given")
        if self.clip is not None and not (isinstance(self.clip, Real) and 0 < self.clip < math.inf):
            raise ValueError(f"clip is the largest norm of the gradient, a positive number, not {self.clip!r:.60}")
        if self.loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}, not {self.loss!r:.60}")
        epochs = 1 if self.epochs is None else as_count(self.epochs, "epochs")
        if options.method == "online" and (epochs > 1 or self.validation is not None):
            raise ValueError("epochs and validation need several passes, but the method online makes only one")
        if options.track and (epochs > 1 or self.validation is not None):
            raise ValueError("epochs and validation need several passes, but tracking makes only one")


def _learned(model: StateSpaceModel, noise: Any, optimizer: Any) -> dict[str, Tensor]:
    """Return the parameters by name, after opting in for the constants of built-in systems that are asked for."""
    factors = {id(part.raw) for part in model.modules() if isinstance(part, Covariance)}
    own: dict[str, Tensor] = {
        name: parameter for name, parameter in model.named_parameters() if id(parameter) not in factors
    }
    # What a particle filter's observation noise or a plain function holds is no part of the module's tree.
    named = {} if not isinstance(noise, torch.nn.Module) else dict(noise.named_parameters("observation_noise"))
    known = {*map(id, model.parameters()), *map(id, named.values())}
    surrogate = Surrogate(model, noise)
    for owner, part in {"dynamics": "dynamics", "observation": "observation", "observation_noise": "noise"}.items():
        held = [item for item in surrogate.trained(part) if id(item) not in known]
        named |= {f"{owner}.{k}": item for k, item in enumerate(held)}  # type: ignore[misc]
    own |= named | ({"prior_mean": model.prior_mean} if model.prior_mean.requires_grad else {})
    if optimizer == "auto":
        asked = {id(parameter) for name, parameter in own.items() if name.startswith("dynamics.")}
        asked = set() if any(parameter.requires_grad for parameter in own.values()) else asked
    else:
        asked = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
        if asked - known - set(map(id, named.values())):
            raise ValueError("the optimizer holds a tensor that is not a parameter of this model")
        own = {name: parameter for name, parameter in own.items() if id(parameter) in asked}
    for system in model.modules():
        for parameter in system.parameters(recurse=False) if isinstance(system, RK4 | Linear) else ():
            parameter.requires_grad_(parameter.requires_grad or id(parameter) in asked)
    renamed = {"dynamics.matrix": "transition"} if isinstance(model.dynamics, Linear) else {}
    learned = {
        renamed.get(name, name.removeprefix("dynamics.")): item for name, item in own.items() if item.requires_grad
    }
    if not learned:
        raise ValueError("there is nothing to learn: the model has no nn.Parameter to train, apart from Q and R")
    return dict(learned)


def _is_exactly_learnable(options: FitOptions, model: StateSpaceModel, learned: dict[str, Tensor]) -> bool:
    """Tell whether the search for the exact maximum, or batch EM if that was asked for, can take these parameters."""
    is_whole = not any(_is_masked(model, item) for item in learned.values())
    is_transition = type(model.dynamics) is Linear and learned.keys() <= {"transition", "offset"} and is_whole
    is_plain = not (model.batch_shape or options.bias or model.bias is not None)
    return (
        model.is_linear
        and model._has_constant_noise
        and (options.resolved_method == "auto" or (options.method == "batch" and is_transition and is_plain))
        and options.filter in ("auto", "kalman")
        and options.e_step in ("auto", "lagged")
        and not options.outliers
        and sum(int(free_entries(model, item).sum()) for item in learned.values()) <= MOST_PARAMETERS
        and is_searchable([getattr(model, name) for name in options.names])
    )


def _is_masked(model: StateSpaceModel, parameter: Tensor) -> bool:
    return not free_entries(model, parameter).all()
