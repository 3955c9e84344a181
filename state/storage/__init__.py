"""Model files and checkpoints, and the versions of every stored format."""
