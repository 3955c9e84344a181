"""The trainer, which refits and publishes the model."""
