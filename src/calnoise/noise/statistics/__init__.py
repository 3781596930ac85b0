"""The statistics of a block, one module each."""
