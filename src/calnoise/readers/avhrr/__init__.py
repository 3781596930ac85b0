"""Readers of the AVHRR: level 1b in its three layouts, and raw HRPT frames."""
