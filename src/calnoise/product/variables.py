"""The tables of a product's variables: those that the statistics declare, and a summary's own."""

from collections import ChainMap

from calnoise.noise.axes import COORDINATES
from calnoise.noise.catalogue import BLOCK_VARIABLES, FILE_VARIABLES
from calnoise.noise.declaration import RADIANCE, Variable
from calnoise.product.summary_variables import POOLING_VARIABLES, SUMMARY_VARIABLES

__all__ = [
    "BLOCK_VARIABLES",
    "COORDINATES",
    "FILE_VARIABLES",
    "POOLING_VARIABLES",
    "RADIANCE",
    "VARIABLES",
    "Variable",
]

VARIABLES = ChainMap(
    POOLING_VARIABLES, SUMMARY_VARIABLES, FILE_VARIABLES, BLOCK_VARIABLES, COORDINATES
)
