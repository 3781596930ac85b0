__version__ = "0.2.0"

PRODUCT_VERSION = 2
"""Of products and summaries. It rises when their layout or their numbers change, and a resumed run
then makes them again."""
