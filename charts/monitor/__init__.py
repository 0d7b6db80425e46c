"""One line's monitor: residuals, charts, diagnosis and episodes."""
