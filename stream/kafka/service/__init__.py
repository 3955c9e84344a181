"""The `serve` process: it drives the worker and the trainer on Kafka."""
