"""Secrets and TLS."""

from __future__ import annotations

import logging
import os
import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from taskmix.state.errors import InputError
from taskmix.state.wording import named

# At debug level these print the client's whole configuration, and each request with the SASL exchange in it.
_INDISCREET_LOGGERS = ("kafka.admin.client", "kafka.net.connection", "kafka.protocol.parser")


def _above_debug(record: logging.LogRecord) -> bool:
    return record.levelno > logging.DEBUG


def keep_secrets_out_of_logs() -> None:
    """This holds however a program that imports us has set up its logging."""
    for name in _INDISCREET_LOGGERS:
        logging.getLogger(name).addFilter(_above_debug)


def read_secret(name: str, value: str | None, file: str | None) -> str | None:
    """The value if given, else the file's text without its line end, else the variable TASKMIX_<NAME>."""
    if value is not None:
        return value
    if file is None:
        return os.environ.get(f"TASKMIX_{name.upper()}") or None
    flag = named(f"{name}_file")
    # The path is left out of the messages, in case it is the secret itself, given to the wrong option.
    try:
        return Path(file).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(
            f"{flag} can't be read: {error.strerror}. Give a file that holds the secret"
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"{flag} is not UTF-8 text. Give a file that holds only the secret") from None


def check_aws_identity() -> None:
    """That botocore finds the region and the credentials with which kafka-python signs in to MSK."""
    try:
        from botocore.exceptions import BotoCoreError, ClientError
        from botocore.session import Session
    except ImportError:
        raise InputError("AWS_MSK_IAM needs botocore: pip install 'taskmix[aws]'") from None
    try:
        session = Session()
        if not session.get_config_variable("region"):
            raise InputError("AWS_MSK_IAM needs the cluster's region: set AWS_DEFAULT_REGION")
        if session.get_credentials() is None:
            raise InputError("AWS_MSK_IAM found no AWS credentials: give the process a role, or AWS_PROFILE")
    except (BotoCoreError, ClientError) as error:
        raise InputError(f"AWS_MSK_IAM can't sign in: {error}") from None


def tls_context(config: Mapping[str, Any]) -> ssl.SSLContext:
    """The context for kafka-python's `ssl_*` options, made here so that a bad file is named at once."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.check_hostname = config.get("ssl_check_hostname", True)
    if config.get("ssl_ciphers"):
        context.set_ciphers(config["ssl_ciphers"])
    if not config.get("ssl_cafile"):
        context.load_default_certs()
    for name in ("ssl_cafile", "ssl_crlfile"):
        if path := config.get(name):
            try:
                context.load_verify_locations(path)
            except OSError as error:
                raise InputError(f"{path}: {_reason(error)}. Give a PEM file as {named(name)}") from None
    if config.get("ssl_crlfile"):
        context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
    if certificate := config.get("ssl_certfile"):
        key = config.get("ssl_keyfile")
        try:
            # Without any password, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(certificate, key, config.get("ssl_password") or "")
        except OSError as error:
            raise InputError(
                f"can't load the certificate {certificate} with the key in {key or 'the same file'}: "
                f"{_reason(error)}. Give a matching pair of PEM files, and an encrypted key's password as "
                f"TASKMIX_SSL_PASSWORD or {named('ssl_password_file')}"
            ) from None
    return context


def _reason(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return (error.reason or "unreadable").replace("_", " ").lower()
    return str(error.strerror)
