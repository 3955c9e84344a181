"""Our own topics, and the format of each."""
