from .identity import Identity
from .opening import open_bursts
from .registry import identify, read_bursts

__all__ = ["Identity", "identify", "open_bursts", "read_bursts"]
