"""From a task's rows to its posterior and its answers."""
