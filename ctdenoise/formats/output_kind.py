"""What an output is, for the formats that record it."""

from enum import Enum, auto


class OutputKind(Enum):
    DENOISED = auto()
    SIMULATED = auto()  # a lower dose, so the source's exposure no longer holds
    RESIDUAL = auto()
    NOISE = auto()  # a noise map, or simulated noise by itself
    OTHER = auto()
