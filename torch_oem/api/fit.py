"""`fit`, which joins the drivers to data, files and results."""

import contextlib
from collections.abc import Callable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from torch_oem._autocast import without_autocast
from torch_oem.api.memory import Finish, as_in_fit, remember_labels
from torch_oem.api.result import Result
from torch_oem.api.run import Run, WithoutStates
from torch_oem.covariances.scaled import fixed_covariance
from torch_oem.fitting.estimate import Event
from torch_oem.fitting.online import Estimation, Plan
from torch_oem.fitting.options import FitOptions
from torch_oem.inputs import Source
from torch_oem.model import StateSpaceModel
from torch_oem.output.progress import ProgressBar
from torch_oem.storage import checkpoint, identity


@without_autocast
def fit(
    model: StateSpaceModel,
    observations: Any,
    *,
    estimate: str = "QR",
    method: str = "auto",
    filter: Any = "auto",
    e_step: Any = "auto",
    members: int | None = None,
    lag: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    track: bool = False,
    bias: bool = False,
    autocorrelated: str | None = None,
    offsets: bool = False,
    outliers: float | bool | None = None,
    id: str | None = None,
    angles: Mapping[Any, Any] | Literal[False] | None = None,
    sd: Any = None,
    grid: Any = None,
    step: str | float | timedelta | None = None,
    dt: Any = None,
    inputs: Any = None,
    start: str = "auto",
    truth: Any = None,
    true_Q: Any = None,
    optimizer: torch.optim.Optimizer | str | None = None,
    scheduler: torch.optim.lr_scheduler.LRScheduler | None = None,
    clip: float | None = None,
    epochs: int | None = None,
    loss: str = "e-step",
    validation: Any = None,
    engine: str = "auto",
    compile: bool = False,
    distributed: bool = False,
    out: str | Path | None = None,
    resume: bool = False,
    callback: Callable[[Event], None] | None = None,
    progress: bool = True,
) -> Result:
    """Estimate Q and R from observations. The model keeps its own; the fitted one is `result.model`.

    Args:
        model: its Q and R are the first guesses, or the fixed values of what is not estimated.
        observations: a tensor or array of shape (rows, ..., p) with NaN for missing values, a dataframe, an xarray
            object, a record from `torch_oem.io`, or any iterable of rows or tables. A list of tables is several
            records. Ctrl-C ends an iterable, and gives the result of its rows so far.
            A `DataLoader` gives batches of new trajectories, of shape (trajectories, rows, p).
        estimate: "QR", "Q", "R", or "none" to filter only.
        method: "online" is one pass in constant memory. "auto" then refines a linear model to the exact maximum, and
            goes over a nonlinear record again until the next step would be small beside the standard errors.
            "batch" is classic EM, for `iterations` or to convergence.
        filter: "auto", "kalman", "sqrt", "enkf", "local", "vmpf", "bootstrap", or a function from model to filter.
        e_step: "auto", "lagged", "importance", "importance-integrated", "one-step", or a function from filter to
            E-step. All but the lagged one bring the published M-step, and report the last iterate of one pass.
        members: the size of the ensemble; by default 50, or more for more than 40 variables.
        lag: of the lagged E-step; by default it follows the filter's memory.
        iterations: of batch EM.
        seed: decides every random draw.
        track: follow a drifting Q and R instead of averaging them.
        bias: estimate a constant error of the model beside Q, as `result.model.bias`.
        autocorrelated: "Q", "R" or "QR": that error lasts from step to step, with a coefficient that is learned.
        offsets: estimate a constant error of each observed column.
        outliers: discount values this many standard deviations from their forecast; True means 4. By default only a
            lone gross value is left out, and False keeps even that.
        id: the column that names each row's record, in a long table of several that have their own times.
        angles: the period of each column that wraps, by its name or position, as in {"heading": 360}. A column that
            plainly wraps at 360, 2π or 24 is found without it, unless this is False.
        sd: the reported standard deviation of each value: for value columns, the names of the columns that hold it,
            as in {"x": "accuracy"}, or an array like the observations. R is then a multiple of its square.
        grid: for a table of scattered reports, the `Grid` of a model that has none, or what `Grid.of` takes. The table
            has a time, a column for each axis and each field, and may name each report's `instrument`.
        step: the time that the dynamics and Q are per, for observations with times: "15min", "1d", a timedelta, or a
            number for numeric times. By default it is the model's `step`, or else the columns' own usual one.
        dt: the time since the row before, in steps.
        inputs: further arguments of the dynamics or the observation operator: a dict or a table of series with one
            entry per row. Like `dt` and `truth`, one with an index is matched to the observations by it.
        start: of a fitted model. With "auto", rows whose times follow its record go on from its last state. "last"
            does so without times too, and "prior" never does.
        truth: the true states of a twin experiment, for `result.rmse` and TensorBoard.
        true_Q: its true Q, for `result.Q_error`.
        optimizer: a torch optimizer, whose parameters are learned beside Q, in place, and end as averages.
            "auto" learns those that require gradients, with defaults that need no tuning.
        scheduler: of the optimizer's learning rate. It steps after each epoch.
        clip: the largest norm of the gradient.
        epochs: passes over the record or the loader.
        loss: what the optimizer descends: "e-step", or "likelihood" by truncated backpropagation.
        validation: held-out observations or a loader, or a function from model to score. Training stops when that no
            longer rises.
        engine: what runs the cycles. "auto" takes the fastest that can: "numba" on a CPU, "graph" on a GPU, or "eager".
        compile: have `torch.compile` fuse the graph engine's step, which takes some time for each lag.
        distributed: share the work among the processes of torchrun, which must all make this same call. Only the
            first writes `out`.
        out: a folder for the result, tables, report, checkpoint and TensorBoard events.
        resume: go on from the checkpoint in `out`, with the rows that it does not hold yet.
        callback: called after each chunk or iteration, with an event that has a `stage` and `cycles`, and either a
            chunk's `rows` and `trace` or an iteration's `log_likelihood`.
        progress: show a bar on standard error once a run has taken two seconds.
    """
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model must be a StateSpaceModel, not a {type(model).__name__}")
    if resume and out is None:
        raise ValueError("resuming needs the folder that holds the checkpoint: give out")
    if estimate == "none" and optimizer is None:
        filter, members, outliers = as_in_fit(model, filter, members, outliers)
    outliers = _plain(outliers)
    threshold = 4.0 if outliers is True else outliers or None
    given = (estimate, method, filter, e_step, members, lag, seed, track, bias, threshold, iterations, engine, compile)
    options = FitOptions(*map(_plain, (*given, autocorrelated, offsets)))
    plan, learned = Plan(options), dict[str, torch.Tensor]()
    loader = observations if isinstance(observations, torch.utils.data.DataLoader) else None
    is_trained = optimizer is not None or loader is not None
    asked = (scheduler, clip, validation, None if is_trained else epochs)
    if optimizer is None and (loss != "e-step" or any(item is not None for item in asked)):
        raise ValueError("scheduler, clip, epochs, loss and validation belong to learning, which needs an optimizer")
    if optimizer is None and not options.names and (lag is not None or e_step != "auto"):
        raise ValueError("lag and e_step would be ignored, since nothing is estimated")
    if (is_trained or distributed) and options.enlarges(model):
        raise ValueError("autocorrelated errors and offsets go with neither training, a loader nor several processes")
    if loader is not None:
        from torch_oem.learning.batches import first_trajectories

        if any(item is not None for item in (dt, inputs, truth)):
            raise ValueError("with a loader, each batch brings its own dt and inputs, in a dict beside 'y'")
        # These give the first guesses, and the result's states and standard errors.
        first = first_trajectories(model, loader)
        observations, dt, inputs = first.y, first.dt, first.inputs or None
    keeps_states = not isinstance(observations, WithoutStates)
    given = observations if keeps_states else observations.observations
    if loader is not None or (is_trained and model.prior_mean.requires_grad):
        if start == "last":
            raise ValueError("neither a loader's trajectories nor a prior that is learned can start from a last state")
        start = "prior"
    source = Source(model, given, dt, inputs, truth, _plain(step), id=id, angles=angles, sd=sd, grid=grid, start=start)
    if is_trained:
        from torch_oem.api.learning import Learning

        learning = Learning(
            optimizer, scheduler, clip, epochs, loss, validation, loader, not source.is_whole, distributed
        )
        plan, learned = learning.plan(options, model)
    writes = True
    if distributed:
        from torch_oem.distributed import is_first, spreading

        plan, writes = plan if is_trained else plan._replace(build_loop=spreading(plan.build_loop)), is_first()
    estimation = Estimation(source.model, plan)
    true_Q = None if true_Q is None else fixed_covariance(true_Q, model.size, "true_Q")
    description = identity.describe(model, options, learned.values(), true_Q) | {"angles": source.angles.description}
    # What needs each record as a run of its own: parts that users build, learning, and the ensemble's smoother.
    is_smoothed_whole = (method, e_step) == ("batch", "one-step")
    source.joins_records = not (callable(filter) or callable(e_step) or is_trained or is_smoothed_whole)
    source.is_live = callback is not None or distributed
    length = len(observations) if getattr(observations, "shape", None) and not resume and dt is None else None
    bar = ProgressBar({"online": length, "batch": iterations})
    run = Run(
        estimation,
        source,
        description,
        Path(out) if out and writes else None,
        [listener for listener in (callback, progress and writes and bar) if listener],
        keeps_states=keeps_states and (source.is_whole or options.resolved_method != "online"),
        screens=bool(options.names or model._ending) and outliers is None and loader is None,
        model_moves=bool(learned or bias or autocorrelated or model._autoregressions()),
        may_end_early=not (source.is_whole or distributed),
    )
    with contextlib.ExitStack() as stack:
        if run.out:
            from torch_oem.storage.lock import locked

            stack.enter_context(locked(run.out))
        if resume and out:
            run.resume(checkpoint.load(Path(out), model.prior_mean.device))
        resumed_from = run.intake.ledger.rows if resume else None
        stack.enter_context(contextlib.closing(bar))
        stack.enter_context(run.through())
        found, left_out = run.intake.with_gross_values(run.estimation.estimate, run.labels)
        remember_labels(found.model, run.labels, source)
        finish = Finish(model, outliers, run.estimation.first_row, run.records, run.intake.screen.is_active)
        interrupted = ["The run was interrupted, so this is the result of the rows so far."] * run.was_interrupted
        result = Result(
            method=options.resolved_method,
            seconds=run.seconds,
            resumed_from=resumed_from,
            parameters={name: parameter.detach().clone() for name, parameter in learned.items()},
            _estimate=found,
            _labels=run.labels,
            _finish=finish,
            _states=run.states,
            _rows=run.rows,
            _earlier_warnings=[*interrupted, *run.intake.warnings, *left_out],
            _true_Q=true_Q,
            _was_interrupted=run.was_interrupted,
        )
        if run.folder:
            run.folder.finish(result)
    return result


def _plain(option: Any) -> Any:
    """Return a NumPy or torch scalar as Python's own, which is all that a checkpoint may hold."""
    is_scalar = isinstance(option, np.generic | np.ndarray | torch.Tensor) and not option.ndim
    return option.item() if is_scalar and not isinstance(option, np.timedelta64) else option
