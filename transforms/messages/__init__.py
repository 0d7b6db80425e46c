"""Message formats: from a topic's raw bytes to arrays of readings."""
