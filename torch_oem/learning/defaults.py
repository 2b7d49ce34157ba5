"""What training takes where nothing is asked for."""

from dataclasses import replace

from torch_oem.e_steps.local import usual_lag
from torch_oem.fitting.options import LARGEST_DENSE_STATE, FitOptions
from torch_oem.model import StateSpaceModel
from torch_oem.systems import Network

# Up to so many trained numbers are constants, and more are a network's weights.
MOST_CONSTANTS = 30
# From so many weights on, a network's passes over the members cost more than the filter's own work.
COSTLY_WEIGHTS = 1000
FEW_MEMBERS, SMALLEST_LOCALIZED = 8, 30
SPARE_MEMBERS = 10  # of the dense filter, beyond one for each variable


def for_training(options: FitOptions, model: StateSpaceModel, weights: int) -> FitOptions:
    """Return the options with a filter and members that make a cycle cheap, for a model of so many trained numbers."""
    n = model.size
    if options.filter != "auto" or options.members or options.e_step not in ("auto", "lagged"):
        return options
    is_network = weights > MOST_CONSTANTS or any(isinstance(part, Network) for part in model.modules())
    if model.is_linear or not is_network:
        return options if model.is_linear or n < 40 or n > 100 else replace(options, members=n + SPARE_MEMBERS)
    is_costly = weights >= COSTLY_WEIGHTS and model.prior_mean.is_cpu and n >= SMALLEST_LOCALIZED
    has_prior = any(getattr(model, name).prior_matrix is not None for name in options.names)
    if n > LARGEST_DENSE_STATE or (hasattr(model.dynamics, "grid") and (is_costly or n > 100) and not has_prior):
        # The loss goes back over the E-step's block after every window, so the block must not grow.
        lag = usual_lag(model) if options.lag is None else options.lag
        return replace(options, filter="local", members=FEW_MEMBERS * (1 + (model.R.size < n)), lag=lag)
    return replace(options, filter="sqrt", members=n + SPARE_MEMBERS)
