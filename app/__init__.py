"""Few-shot regression for streams of small tasks."""
