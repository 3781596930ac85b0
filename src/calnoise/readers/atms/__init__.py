"""Readers of ATMS, whose files are short granules that are joined into orbits."""
