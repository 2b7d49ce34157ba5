"""Structures for Q and R."""

from torch_oem.covariances.banded import BandedCovariance
from torch_oem.covariances.base import Covariance, Pattern
from torch_oem.covariances.conditional import ConditionalCovariance
from torch_oem.covariances.diagonal import DiagonalCovariance, ScalarCovariance
from torch_oem.covariances.fields import FieldCovariance
from torch_oem.covariances.full import FullCovariance
from torch_oem.covariances.kernel import KernelCovariance
from torch_oem.covariances.scaled import ScaledCovariance
from torch_oem.covariances.stationary import StationaryCovariance

__all__ = [
    "BandedCovariance",
    "ConditionalCovariance",
    "Covariance",
    "DiagonalCovariance",
    "FieldCovariance",
    "FullCovariance",
    "KernelCovariance",
    "Pattern",
    "ScalarCovariance",
    "ScaledCovariance",
    "StationaryCovariance",
]
