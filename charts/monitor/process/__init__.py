"""Process episodes: sudden changes, judged against the moving baselines."""
