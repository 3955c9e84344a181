"""Reading bytes as a file, without a file."""

from taskmix.files.options import TableOptions
from taskmix.files.source import Source
from taskmix.files.tables.grouping import read_grouped


def source_of(data, name="in.csv", block=1 << 20):
    data = data.encode() if isinstance(data, str) else data
    return Source(name, data[:4096], (data[start : start + block] for start in range(0, len(data), block)))


def read(data, known=None, **options):
    """A table whose task is `store` and whose target is `sales`."""
    names = {} if known else {"task": ("store",), "target": "sales"}
    return read_grouped(source_of(data), TableOptions(**names | options), known)


def one_column(*cells, separator="\t", **options):
    """A table with these cells as its only feature."""
    rows = [("store", "v", "sales"), *(("a", cell, "1") for cell in cells)]
    return read("\n".join(map(separator.join, rows)), **options)
