"""The worker, which answers tasks and tells the trainer about them. It does no I/O."""
