"""Reading and writing the files that people bring: JSON Lines and tables."""
