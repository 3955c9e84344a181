"""CSV, TSV and data frames, read into tasks."""
