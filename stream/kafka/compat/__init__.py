"""All private use of kafka-python."""
