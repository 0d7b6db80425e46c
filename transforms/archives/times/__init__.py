"""Times as files write them, turned into instants."""
