"""The M-step as an optimizer, and its step sizes."""

from torch_oem.optim.online_em import OnlineEM
from torch_oem.optim.schedules import PowerDecay

__all__ = ["OnlineEM", "PowerDecay"]
