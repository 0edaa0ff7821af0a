"""What every `ObjectStore` must do. Subclass this, and give it an empty `store` fixture."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from bard.archive.store import MAX_OBJECT_BYTES, Listed
from bard.errors import BardError, ObjectMissing


class StoreConformance:
    @pytest.mark.parametrize("size", [0, 1, 65_537, MAX_OBJECT_BYTES])
    def test_an_object_comes_back_as_it_was_put(self, store, size):
        data = random.Random(size).randbytes(size)
        store.put("data/one", data)
        assert store.get("data/one") == data
        assert store.list("") == [Listed("data/one", size)]

    def test_the_callers_buffer_is_not_kept(self, store):
        buffer = bytearray(b"--first--")
        store.put("a", memoryview(buffer)[2:7])
        store.put("b", buffer)
        buffer[:] = b"--other--"
        assert (store.get("a"), store.get("b")) == (b"first", b"--first--")

    def test_an_oversized_object_is_refused(self, store):
        with pytest.raises(BardError):
            store.put("big", bytes(MAX_OBJECT_BYTES + 1))
        assert store.list("") == []

    @pytest.mark.parametrize("name", ["", "Upper", "a b", "caf\xe9", "x" * 201])
    def test_a_bad_name_is_refused(self, store, name):
        with pytest.raises(BardError):
            store.put(name, b"data")
        assert store.list("") == []

    def test_a_name_can_be_long_or_a_prefix_of_another(self, store):
        names = ["a", "a/b", "a/b.c_d-0", "x" * 200]
        for name in names:
            store.put(name, name.encode())
        assert [store.get(name).decode() for name in names] == names

    def test_getting_an_unknown_name_raises_object_missing(self, store):
        with pytest.raises(ObjectMissing):
            store.get("data/none")

    def test_a_listing_is_sorted_and_matches_its_prefix_literally(self, store):
        for name in ["tree/b", "data/b", "data/a", "datum", "d_ta"]:
            store.put(name, b"xy")
        assert store.list("data/") == [Listed("data/a", 2), Listed("data/b", 2)]
        assert [item.name for item in store.list("dat")] == ["data/a", "data/b", "datum"]
        assert [item.name for item in store.list("d_")] == ["d_ta"]
        assert store.list("index/") == []

    def test_delete_removes_one_object_and_can_be_repeated(self, store):
        store.put("a", b"1")
        store.put("ab", b"2")
        store.delete("a")
        store.delete("a")
        assert store.list("") == [Listed("ab", 1)]
        with pytest.raises(ObjectMissing):
            store.get("a")

    def test_threads_can_share_the_store(self, store):
        objects = {f"data/{n:02d}": random.Random(n).randbytes(100_000) for n in range(12)}
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(store.put, objects, objects.values()))
            assert list(pool.map(store.get, objects)) == list(objects.values())
