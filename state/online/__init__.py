"""Learning from a stream: what is remembered of it, and when and how to refit."""
