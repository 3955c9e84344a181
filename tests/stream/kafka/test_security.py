import time
from types import SimpleNamespace

import pytest

from taskmix.state.errors import InputError, Unreachable
from taskmix.stream.kafka import security
from tests.integration.token_endpoint import token_endpoint

SECRET = "s3cret: with+signs"


@pytest.fixture
def endpoint():
    with token_endpoint(SECRET) as server:
        yield server


def test_a_token_is_renewed_before_it_ends_and_used_to_its_end_in_an_outage(endpoint, monkeypatch):
    def after(seconds):
        monkeypatch.setattr(security, "time", SimpleNamespace(time=lambda: start + seconds))
        return tokens.token()

    start, tokens = time.time(), security.Tokens(endpoint.url, "svc", SECRET, "kafka write")
    assert after(0) == after(400)
    assert endpoint.forms == [{"grant_type": ["client_credentials"], "scope": ["kafka write"]}]
    renewed = after(500)
    assert len(endpoint.forms) == 2
    endpoint.status = 503
    assert after(1050) == renewed
    with pytest.raises(Unreachable, match="HTTP 503"):
        after(1101)


@pytest.mark.parametrize(("secret", "status", "shown"), [("wrong-secret", 200, 401), (SECRET, 302, 302)])
def test_a_refusal_or_a_redirect_is_final_and_shows_no_secret(endpoint, secret, status, shown):
    endpoint.status = status
    with pytest.raises(InputError, match=f"gave no token .HTTP {shown}") as caught:
        security.Tokens(endpoint.url, "svc", secret, None).token()
    assert not isinstance(caught.value, Unreachable) and secret not in str(caught.value)
    assert len(endpoint.forms) == 1


@pytest.mark.parametrize(
    "url", ["http://login.invalid/token", "login.invalid", "https://a:b@127.0.0.1/", "https://["]
)
def test_an_address_that_would_expose_the_secret_is_refused_before_any_request(url):
    with pytest.raises(InputError, match="must be https"):
        security.Tokens(url, "svc", SECRET, None)
