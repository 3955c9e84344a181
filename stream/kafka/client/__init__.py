"""What people and their programs do to a running service: send, read, inspect and give orders."""
