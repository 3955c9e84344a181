"""Kafka Connect and a schema registry take minutes to build, so their tests run only with `-m parts`."""


def pytest_collection_modifyitems(config, items):
    if "parts" not in config.option.markexpr:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("parts")])
        items[:] = [item for item in items if not item.get_closest_marker("parts")]
