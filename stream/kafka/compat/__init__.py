"""All that reaches into kafka-python 3.0's internals, each part with its reason.

Only our own clients are changed. tests/stream/kafka/compat/test_internals.py lists what is touched.
tests/integration/service/test_workarounds.py shows each fault on the plain client, and that it is gone with
ours. When one of those tests stops seeing its fault, the workaround can go.
"""
