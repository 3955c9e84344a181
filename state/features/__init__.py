"""From named values to a numeric row."""
