"""The service: messages, the worker, the trainer and the drivers that run them."""
