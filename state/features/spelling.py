"""Which names and texts are the same but for their spelling."""

import re
import unicodedata

_TYPOGRAPHY = str.maketrans("‘’“”–—", "''\"\"--")


def name_key(name: str) -> str:
    """What two spellings of a column's name share: `Unit Price` is `unit_price`."""
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", name).casefold())


def text_key(text: str) -> str:
    """What two texts share if they differ only as typing and word processors make them differ."""
    plain = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).casefold()
    return " ".join(plain.split()).removesuffix(".")
