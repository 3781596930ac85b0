"""The one record of what became of each input, and of which product is whose."""
