"""What the service shows over HTTP: its health and its metrics."""
