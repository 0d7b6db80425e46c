"""Models of normal running, which turn readings into residuals."""
