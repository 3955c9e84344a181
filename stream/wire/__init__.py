"""The public messages: tasks in, predictions and dead letters out."""
