"""Learning normal running and the limits from history."""
