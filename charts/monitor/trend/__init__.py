"""Trend episodes: lasting displacements, judged against the fitted level."""
