from urllib.parse import quote

import pytest

from bard.client.restic.paths import parse_path
from tests.client.restic.client import DATA, NAME

NAMES = ["laptop", "Laptop", "LAPTOP", "my laptop", "Büro", "写真", "a/b", "a+b", "_", "x" * 300]
RESTICS_OWN = ["data", "config", "locks/keys"]


def test_each_name_is_a_repository_of_its_own(start):
    ask, urls = start(), ["", *(f"/{quote(name)}" for name in NAMES + RESTICS_OWN), "/%FF"]
    for url in urls:
        assert ask("POST", f"{url}/?create=true").status == 200
        assert ask("POST", f"{url}/config", url.encode()).status == 200
        assert ask("GET", f"{url}/snapshots/").body == b"[]"
        assert ask("POST", f"{url}/snapshots/{NAME}", DATA).status == 200
    assert [ask("GET", f"{url}/config").body.decode() for url in urls] == urls


@pytest.mark.parametrize(
    ("target", "stored"),
    [
        ("/config", "_/config/config"),
        ("//my-pc.2_a/keys/", "my-pc.2_a/keys"),
        ("/Laptop/keys/", "_15af50a07d8a67856f62249fbb016130/keys"),
    ],
)
def test_a_repository_stays_where_it_is_stored(target, stored):
    assert parse_path(target).path == stored


def test_the_spellings_of_one_name_are_one_repository():
    spellings = ["/B%C3%BCro/config", "/Bu%CC%88ro/config", "//%42%c3%bcro//config"]
    assert len({parse_path(one) for one in spellings}) == 1
