import io
import json
import os
import tarfile
import zipfile
from contextlib import asynccontextmanager
from functools import partial
from urllib.parse import quote

import aiohttp
import pytest
from yarl import URL

from bard.client.browse import folders, history
from bard.client.browse.server import BrowseServer
from bard.errors import ObjectUnreadable
from tests.archive.rig import MIB, noise
from tests.client.view.rig import viewing

ROUTES = ["/", "/download", "/picture", "/nowhere"] + [
    f"/api/{name}"
    for name in ("snapshots", "folder", "entry", "text", "versions", "search", "changes")
]


class Client:
    def __init__(self, session, url, snapshot):
        self.session, self.url, self._snapshot = session, URL(url), snapshot

    async def get(self, route, status=200, headers=None, **query):
        query = {"token": self.url.query["token"], "snapshot": self._snapshot} | query
        async with self.session.get(self.url.with_path(route), params=query, headers=headers) as r:
            body = await r.read()
        assert r.status == status, body
        self.headers = r.headers
        return body

    async def ask(self, route, **query):
        return json.loads(await self.get(f"/api/{route}", **query))

    async def series(self, route, **query):
        *rows, last = map(json.loads, (await self.get(f"/api/{route}", **query)).splitlines())
        assert last == {"is_over": True}
        return [row for row in rows if "done" not in row]


@asynccontextmanager
async def browsing(rig):
    """Back up once more, and yield a client whose questions are about that snapshot."""
    snapshot = rig.backup().snapshot
    with viewing(rig) as view:
        server = BrowseServer(view, None, rig.observer.notice)
        async with server.serving(0) as url, aiohttp.ClientSession() as session:
            yield Client(session, url, snapshot.id)


async def test_every_route_needs_this_runs_token_and_a_loopback_name(rig):
    rig.write("secret")
    async with browsing(rig) as client, browsing(rig) as other:
        assert client.url.host == "127.0.0.1"
        for route in ROUTES:
            get = partial(client.get, route, path="src/secret")
            for token in ("", "é", other.url.query["token"]):
                await get(401, token=token)
            for host in ("rebound.example", "127.0.0.1.rebound.example", ""):
                await get(403, {"Host": host})
        await client.get("/", headers={"Host": "localhost:8000"})
        assert "Set-Cookie" not in client.headers
        async with client.session.post(client.url) as answer:
            assert answer.status == 405


async def test_a_bad_question_gets_a_sentence(rig):
    rig.write("file")
    os.mkfifo("src/pipe")
    async with browsing(rig) as client:
        for status, route, query in [
            (404, "/api/folder", {"snapshot": "nonsense"}),
            (404, "/api/folder", {"path": "src/file"}),
            (404, "/api/entry", {"path": "src/../src/file"}),
            (404, "/api/entry", {"path": "deep/" * 5000}),
            (404, "/download", {"path": "src/pipe"}),
            (404, "/picture", {"path": "src/file"}),
            (400, "/api/folder", {"start": "-1"}),
            (400, "/api/folder", {"order": "colour"}),
            (400, "/api/search", {"words": " / "}),
            (400, "/download", {"format": "rar"}),
        ]:
            assert (await client.get(route, status, **query)).endswith(b".\n")


async def test_a_file_comes_as_an_inert_attachment_whole_or_in_ranges(rig):
    data, name = noise(3 * MIB), b'\xff"\r\nX: y.html'
    rig.write(name, data)
    rig.write("empty", b"")
    async with browsing(rig) as client:
        get = partial(client.get, "/download", path=quote(b"src/" + name))
        assert await get() == data
        assert client.headers["Content-Type"] == "application/octet-stream"
        assert client.headers["Content-Disposition"].startswith("attachment;")
        assert "sandbox" in client.headers["Content-Security-Policy"]
        assert await get(206, {"Range": "bytes=1000000-"}) == data[1_000_000:]
        assert await get(206, {"Range": "bytes=5-9"}) == data[5:10]
        assert await get(206, {"Range": "bytes=-7"}) == data[-7:]
        assert await get(200, {"Range": "lines=1-2"}) == data
        await get(416, {"Range": f"bytes={len(data)}-"})
        assert await get(path="src/empty") == b""


async def test_a_folder_comes_as_tar_or_zip(rig):
    files = {b"a/big": noise(2 * MIB), b"a/\xfe": b"one", b"a/\xff": b"two", b"a/b/old": b""}
    for name, data in files.items():
        rig.write(name, data)
    rig.write("outside")
    os.utime("src/a/b/old", (0, -86_400))
    os.symlink("big", "src/a/link")
    async with browsing(rig) as client:
        tarred = await client.get("/download", path="src/a", format="tar")
        zipped = await client.get("/download", path="src/a")
        everything = await client.get("/download")
    with tarfile.open(fileobj=io.BytesIO(tarred)) as tar:
        found = {
            os.fsencode(one.name)[4:]: tar.extractfile(one).read() for one in tar if one.isfile()
        }
    assert found == files
    with zipfile.ZipFile(io.BytesIO(zipped)) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == {
            "a/": b"", "a/b/": b"", "a/b/old": b"", "a/big": files[b"a/big"], "a/link": b"big",
            "a/%FE": b"one", "a/%FF": b"two",
        }  # fmt: skip
    assert "src/outside" in zipfile.ZipFile(io.BytesIO(everything)).namelist()


@pytest.mark.parametrize("query", [{"path": "src/file"}, {"format": "zip"}, {"format": "tar"}])
async def test_a_download_that_meets_a_lost_pack_breaks_off(rig, query):
    rig.write("file", noise(3 * MIB))
    rig.backup()
    sound = rig.store.names("data/")
    rig.write("file", noise(3 * MIB) + noise(MIB, 1))

    def fail(name):
        if name.startswith("data/") and name not in sound:
            raise ObjectUnreadable("Too few shards.")

    async with browsing(rig) as client:
        rig.store.before_get = fail
        with pytest.raises((aiohttp.ClientPayloadError, aiohttp.ClientConnectionError)):
            await client.get("/download", **query)
    assert "Too few shards" in rig.observer.notices[-1]


async def test_a_folder_is_sorted_as_people_sort_unless_it_is_huge(rig, monkeypatch):
    for name in ("b10", "B2", "a", "z/inside"):
        rig.write(name, name.encode())

    async def names(**query):
        return [
            row["path"][4:] for row in (await client.ask("folder", path="src", **query))["rows"]
        ]

    async with browsing(rig) as client:
        assert await names() == ["z", "a", "B2", "b10"]
        assert await names(order="size", reverse=1, start=1, count=2) == ["b10", "B2"]
        assert (await client.ask("folder", path="src", at="B2"))["at"] == 2
        monkeypatch.setattr(folders, "MOST_SORTED", 3)
        assert await names(start=1, count=2) == ["a", "b10"]
        assert await names(start=9) == []
    assert rig.store.data_gets() == []


async def test_text_is_previewed_in_its_encoding_and_other_content_is_not(rig):
    texts = {"plain": "é".encode() * 70_000, "wide": "héllo".encode("utf-16"), "noise": noise(999)}
    for name, data in texts.items():
        rig.write(name, data)
    async with browsing(rig) as client:
        plain, wide, other = [await client.ask("text", path=f"src/{name}") for name in texts]
    assert plain == {"text": "é" * 65_536, "is_cut": True}
    assert wide == {"text": "héllo", "is_cut": False}
    assert other["text"] is None


async def test_search_versions_and_changes_tell_a_files_history(rig, monkeypatch):
    saved = []
    for data in (b"one", b"one", b"other", None):
        path = rig.write("Cafe\u0301 [1].txt", data or b"")
        rig.write("stays.txt")
        if data is None:
            path.unlink()
        saved.append(rig.backup().snapshot.id)
    os.mkdir("elsewhere")
    rig.backup("elsewhere")
    async with browsing(rig) as client:
        for words in ("CAFÉ", "[1]", "c*.txt", "src/caf"):
            [row] = await client.series("search", words=words)
            assert (row["snapshot"], row["is_gone"], row["size"]) == (saved[2], True, 5)
        assert not (await client.series("search", words="stays"))[0]["is_gone"]
        gone, second, first = (await client.ask("versions", path=row["key"]))["versions"]
        assert (first["snapshots"], second["snapshots"]) == (saved[:2], saved[2:3])
        assert gone["is_gone"] and len(gone["snapshots"]) == 2
        changes = await client.series("changes", old=saved[0])
        assert (changes[0]["change"], changes[0]["snapshot"]) == ("removed", saved[0])
        monkeypatch.setattr(history, "MOST_MATCHES", 1)
        assert (await client.series("search", words="txt"))[1:] == [{"is_cut": True}]
