"""Events as producers write them, from bytes to a flat record."""
