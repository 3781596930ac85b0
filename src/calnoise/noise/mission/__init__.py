"""What only many orbits show: overlaps, and steps in the noise."""
