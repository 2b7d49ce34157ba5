"""Linear models for records that come without one. They add up with `+` (Harvey, 1989)."""

from torch_oem.components.autoregression import Autoregression
from torch_oem.components.base import Component, Sum
from torch_oem.components.field import Field
from torch_oem.components.regression import Regression
from torch_oem.components.season import Season
from torch_oem.components.trends import ConstantVelocity, LocalLevel, LocalLinearTrend

__all__ = [
    "Autoregression",
    "Component",
    "ConstantVelocity",
    "Field",
    "LocalLevel",
    "LocalLinearTrend",
    "Regression",
    "Season",
    "Sum",
]
