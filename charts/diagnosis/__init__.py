"""From a signal to its cause: stage, variables, kind, onset and size."""
