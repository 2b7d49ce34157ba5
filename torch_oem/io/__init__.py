"""Read observations from files, streams and labelled arrays."""

from torch_oem.io.readers import from_labelled, read, read_blocks
from torch_oem.io.record import Record

__all__ = ["Record", "from_labelled", "read", "read_blocks"]
