"""The demo: its story, and the service that it runs against."""
