"""From the learning options of `fit` to its loop."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_oem._limits import as_count
from torch_oem.api.evaluation import log_likelihood_of
from torch_oem.covariances import Covariance
from torch_oem.e_steps import LaggedSmoother
from torch_oem.engines.choice import EngineChoice
from torch_oem.fitting.online import Plan
from torch_oem.fitting.options import FitOptions
from torch_oem.learning.fisher import FisherScoring
from torch_oem.learning.trainer import LearningLoop, Training, default_optimizer
from torch_oem.likelihood.objective import MOST_PARAMETERS
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import Loop
from torch_oem.step import OnlineStep
from torch_oem.systems import RK4, Linear

# Cycles of training where epochs are not given: by Fisher scoring, by another optimizer, and at most when validating.
SCORING_CYCLES, GRADIENT_CYCLES, VALIDATED_CYCLES = 6000, 20_000, 200_000


def learning(
    options: FitOptions, model: StateSpaceModel, optimizer: Any, epochs: int | None, loss: str, validation: Any
) -> tuple[Plan, dict[str, Tensor]]:
    """Return the plan, and the parameters that it learns, by name."""
    _check_options(options, optimizer, epochs, loss, validation)
    learned = _learned(model, optimizer)
    by_default = optimizer == "auto" and epochs is None and loss == "e-step" and validation is None
    if by_default and (refined := _exactly_learnable(options, model, learned)):
        return Plan(replace(options, filter="kalman"), _exact_loop, learned=refined), learned
    if options.method == "batch":
        raise ValueError("batch EM learns only a linear model's transition and offset; use the method auto or online")
    if options.engine not in ("auto", "eager") or options.compile:
        raise ValueError(
            "learning the dynamics runs on the eager engine, so it takes neither another engine nor compile"
        )
    parameters, score = list(learned.values()), validation
    if validation is not None and not callable(validation):
        score = log_likelihood_of(model, validation, options)
    # The pass starts again whenever a stream's opening rows have doubled, and so must the learning.
    owners: list[Any] = [model.dynamics, model.observation, model.Q, optimizer]
    parts = [part for part in owners if hasattr(part, "state_dict")]
    starts = [copy.deepcopy(part.state_dict()) for part in parts]

    def build_loop(step: OnlineStep, seed: int, runs: torch.Size, engines: EngineChoice) -> Loop:
        for part, start in zip(parts, starts, strict=True):
            part.load_state_dict(copy.deepcopy(start))
        if step.e_step is None and loss == "e-step":
            step = replace(step, e_step=options.e_step_for(step.filter))
        chosen = default_optimizer(step, learned, loss) if optimizer == "auto" else optimizer
        enough = VALIDATED_CYCLES if score else SCORING_CYCLES if isinstance(chosen, FisherScoring) else GRADIENT_CYCLES
        training = Training(
            optimizer=chosen, parameters=parameters, loss=loss, epochs=epochs, enough_cycles=enough, score=score
        )
        return LearningLoop(step, seed, runs, engines, training)

    return Plan(options, build_loop, trains=True), learned


def _check_options(options: FitOptions, optimizer: Any, epochs: int | None, loss: str, validation: Any) -> None:
    if optimizer != "auto" and not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"optimizer must be a torch optimizer or 'auto', not {optimizer!r:.60}")
    if isinstance(optimizer, torch.optim.LBFGS):
        raise ValueError("LBFGS needs a loss that it can evaluate again. Use Adam or SGD, or optimizer='auto'")
    if loss not in ("e-step", "likelihood"):
        raise ValueError(f"loss must be one of e-step, likelihood, not {loss!r:.60}")
    if epochs is not None:
        as_count(epochs, "epochs")
    if options.resolved_method == "online" and ((epochs or 1) > 1 or validation is not None):
        raise ValueError(
            "epochs and validation need several passes, but the method online, tracking, particle filters and the "
            "published E-steps make only one"
        )


def _learned(model: StateSpaceModel, optimizer: Any) -> dict[str, Tensor]:
    """Return the parameters by name, after opting in for the constants of built-in systems that are asked for."""
    factors = {id(part.raw) for part in model.modules() if isinstance(part, Covariance)}
    own = {name: parameter for name, parameter in model.named_parameters() if id(parameter) not in factors}
    if optimizer == "auto":
        asked = {id(parameter) for name, parameter in own.items() if name.startswith("dynamics.")}
        asked = set() if any(parameter.requires_grad for parameter in own.values()) else asked
    else:
        asked = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
        if asked - set(map(id, model.parameters())):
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


def _exactly_learnable(options: FitOptions, model: StateSpaceModel, learned: dict[str, Tensor]) -> tuple[str, ...]:
    """Return the names that a `Linear` has for the parameters, if the search for the exact maximum can take them."""
    if not (
        type(model.dynamics) is Linear
        and model.is_linear
        and model.Q.is_constant
        and learned.keys() <= {"transition", "offset"}
        and options.resolved_method != "online"
        and options.filter in ("auto", "kalman")
        and options.e_step in ("auto", "lagged")
        and not (model.batch_shape or options.bias or options.outliers or model.bias is not None)
        and 2 * max(model.size, model.R.size) ** 2 <= MOST_PARAMETERS
    ):
        return ()
    return tuple(name for name in ("matrix", "offset") if getattr(model.dynamics, name).requires_grad)


def _exact_loop(step: OnlineStep, seed: int, runs: torch.Size, engines: EngineChoice) -> Loop:
    # Under a wrong transition, an online pass can drive Q to zero, where the transition has no gradient left.
    return Loop(OnlineStep(step.filter, step.e_step or LaggedSmoother(step.filter)), seed, runs, engines)
