"""Which names and texts are the same but for their spelling."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

_TYPOGRAPHY = str.maketrans("‘’“”–—", "''\"\"--")
# No and yes, as programs, people and spreadsheets in several languages write them.
_PAIRS = "0/1 0.0/1.0 false/true no/yes f/t n/y falsch/wahr faux/vrai falso/verdadero onwaar/waar ложь/истина"
_TRUTHS = {word: truth for pair in _PAIRS.split() for truth, word in enumerate(pair.split("/"))}


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """What two spellings of a column's name share: `Unit Price` is `unit_price`."""
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", name).casefold())


def text_key(text: str) -> str:
    """What two texts share if they differ only as typing and word processors make them differ."""
    plain = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).casefold()
    return " ".join(plain.split()).removesuffix(".")


def truths(texts: Iterable[str]) -> dict[str, int] | None:
    """0 or 1 for each text, if every one of them says no or yes."""
    found = {}
    for text in texts:
        if (truth := _TRUTHS.get(text.casefold())) is None:
            return None
        found[text] = truth
    return found
