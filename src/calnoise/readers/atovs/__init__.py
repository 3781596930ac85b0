"""Readers of the sounders that fly beside the AVHRR."""
