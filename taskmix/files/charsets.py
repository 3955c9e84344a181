"""Telling a file's character encoding."""

from __future__ import annotations

import codecs
import re
from itertools import islice

from taskmix.state.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# What spreadsheets write when they don't write Unicode.
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1258)), "cp874", "cp932", "gb18030", "cp949", "cp950"]
_FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][\x40-\xff]{0,80}")
_SAMPLE_WORDS = 2000
# In a Latin script at most a third of a word's letters carry accents; in other scripts most bytes are high.
_LATIN_SHARE = 0.4


def declared_charset(head: bytes, option: str | None) -> str | None:
    """The encoding that the file's first bytes or the user name, if either does."""
    for mark, charset in _MARKS.items():
        if head.startswith(mark):
            return charset
    if option is not None:
        try:
            b"\0\0\0\0".decode(option)
        except (LookupError, ValueError):
            raise InputError(
                f"--charset {option!r} is unknown: use a name such as utf-8, cp1252 or shift_jis"
            ) from None
        return option
    if re.match(rb"[^\0]\0[^\0]\0", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"\0[^\0]\0[^\0]", head) else None


def detect_charset(name: str, data: bytes, option: str | None, warnings: list[str]) -> str:
    """An encoding in which all of `data` can be read. A guess is added to `warnings`."""
    declared = declared_charset(data, option)
    if not declared and data.isascii():
        return "utf-8"
    try:
        data.decode(declared or "utf-8")
    except UnicodeDecodeError as error:
        line = 1 + error.object[: error.start].decode(declared or "utf-8", "replace").count("\n")
        guess = None if declared else _guess_code_page(data)
        place = f"{name}, line {line}"
        if guess is None:
            raise InputError(
                f"{place}: {error.object[error.start : error.end]!r} is not {declared or 'utf-8'}: "
                "retype that text, save the file as UTF-8, or name its encoding with --charset"
            ) from None
        warnings.append(f"{place} is not UTF-8, so the file is read as {guess}: --charset names another")
        return guess
    return declared or "utf-8"


def _guess_code_page(data: bytes) -> str | None:
    words = list({match[0]: 0 for match in islice(_FOREIGN_WORD.finditer(data), _SAMPLE_WORDS)})
    if 2 * sum(_reads_as(word, "utf-8") for word in words) >= len(words):
        return None  # UTF-8 with stray bytes: any code page would garble the rest
    sample = b" ".join(words)
    is_latin = sum(byte > 127 for byte in sample) < _LATIN_SHARE * len(sample) or len(sample) < 3
    if is_latin and _reads_as(data, "cp1252"):
        return "cp1252"
    from charset_normalizer import from_bytes

    guesses = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
    return next((guess for guess in [*guesses, *_CODE_PAGES] if _reads_as(data, guess)), None)


def _reads_as(data: bytes, charset: str) -> bool:
    try:
        data.decode(charset)
    except UnicodeDecodeError:
        return False
    return True
