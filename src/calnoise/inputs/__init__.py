"""The one place that finds inputs and yields their bytes."""
