"""Event-time alignment: from the readings of many streams to the closed steps of a line."""
