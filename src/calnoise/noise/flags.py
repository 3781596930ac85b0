"""The flags and categories of a noise product. Their values are part of the file format."""

from enum import IntEnum, IntFlag

CAUSES = (
    "flagged",
    "bad_time",
    "incomplete",
    "fill",
    "bit_error",
    "off_target",
    "fading_link",
    "outlier",
)
"""Why a burst was screened out."""
REGIMES = ("quiet", "loud")


class Quality(IntFlag):
    """Bits of ``quality_flag``: why a block's value is missing or doubtful."""

    TOO_FEW_SCANS = 1
    NOT_MEASURED = 2
    UNRESOLVED = 4
    CLIPPED = 8
    COUNTS_ONLY = 16
    NO_TEMPERATURE = 32
    NO_GAIN = 64
    DEAD = 128
    SUNLIGHT = 256
    MOON = 512
    HEAVILY_SCREENED = 1024
    UNSTEADY_LEVEL = 2048
    MIXED_REGIMES = 4096
    NOT_ROUNDED = 8192
    NO_ADJACENT_SCANS = 16384
    CONSTANT = 32768
    MODEL_MISFIT = 65536
    SAMPLE_REPLACED = 131072
    STUCK_BIT = 262144


class FileFlag(IntFlag):
    """Bits of ``file_flag``: the same for values that stand for a whole file."""

    NO_CORRELATION = 1
    NO_CORRECTED_CORRELATION = 2
    CORRELATION_IS_ROUNDING = 4
    NO_BEST_AVERAGING = 8
    HEAVY_TAILS = 16


class NoiseType(IntEnum):
    """Values of ``noise_type``. The first five have the spectral exponent 2 - value."""

    VIOLET = 0
    BLUE = 1
    WHITE = 2
    PINK = 3
    RED = 4
    MIXED = 5
    INTERFERENCE = 6
    UNDETERMINED = 7
