"""What the service knows and how it learns: numpy in, numpy out."""
