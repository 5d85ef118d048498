"""Events to files and arrays for other tools."""
