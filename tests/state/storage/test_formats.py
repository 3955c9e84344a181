import msgspec
import pytest

from taskmix.state.errors import InputError
from taskmix.state.storage.formats import Format, LaterFormat


class Reading(msgspec.Struct):
    kelvin: float


def in_celsius(stored):
    return {"celsius": (stored["fahrenheit"] - 32) / 1.8}


def in_kelvin(stored):
    return {"kelvin": stored["celsius"] + 273}


FORMAT = Format("the reading", (in_celsius, in_kelvin))


@pytest.mark.parametrize(
    "stored", [{"format": 1, "fahrenheit": 212}, {"format": 2, "celsius": 100}, {"format": 3, "kelvin": 373}]
)
def test_every_version_is_migrated_to_the_present_one(stored):
    assert FORMAT.read(stored, Reading, msgspec.convert) == Reading(373)


def test_a_later_version_is_told_from_a_damaged_one():
    with pytest.raises(LaterFormat, match="the reading has format 4, and this release reads up to 3"):
        FORMAT.upgraded({}, 4)
    with pytest.raises(InputError, match="damaged") as raised:
        FORMAT.upgraded({}, 0)
    assert not isinstance(raised.value, LaterFormat)
