"""Model files."""

from taskmix.files.output import StrPath, write_atomically
from taskmix.files.source import declared_charset, open_source
from taskmix.state.errors import InputError
from taskmix.state.model.kinds import Model
from taskmix.state.storage.model_file import decode_model, encode_model


def load_model(path: StrPath) -> Model:
    source = open_source(path)
    if source.is_table:
        raise InputError(f"{source.name} is not a taskmix model: name one that `taskmix fit` wrote")
    data = b"".join(source.blocks)
    if charset := declared_charset(data, None):  # PowerShell's > writes UTF-16
        data = data.decode(charset, "replace").encode()
    try:
        return decode_model(data)
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from None


def save_model(model: Model, path: StrPath) -> None:
    with write_atomically(path) as file:
        file.write(encode_model(model) + b"\n")
