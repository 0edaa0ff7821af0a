"""Each decoder as a function of bytes, with inputs that it accepts.

A signature, checksum or cipher would stop almost every mutation at the door. So most targets sign,
armor or encrypt their input first, as a member with valid keys can.
"""

import asyncio
import struct
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from random import Random
from types import SimpleNamespace
from typing import NamedTuple

from bard.archive import records as a
from bard.archive.compression import compress
from bard.archive.keys import Keys
from bard.archive.pack import Pack, PackBuilder
from bard.archive.sealing import HEADER_BYTES, Cipher, new_header
from bard.archive.tree import Tree
from bard.errors import BardError
from bard.net import frames
from bard.net.hello import Hello, decode_greeting
from bard.net.signals import Offer, decode_signal
from bard.node.disk import SqliteDatabase
from bard.rsm.messages import Message
from bard.storage import records as s
from bard.storage.ledger import evidence
from bard.storage.ledger.proofs import Proof, judge, open_question
from bard.storage.owner.coding import DescriptorCipher
from bard.storage.storer.shard_disk import ShardDisk
from bard.storage.storer.shard_store import UNKNOWN_MS, ShardStore, shard_path
from bard.wire import merkle
from bard.wire.armor import armor, unarmor
from bard.wire.codec import decode, decode_any, digest, encode
from bard.wire.kit import Kit, format_kit, parse_kit
from bard.wire.roster import Charter
from bard.wire.signed import Signed, _message
from bard.witness.records import Answer, Reply, Request
from tests.net.test_frames import Tape
from tests.rsm.net import Net
from tests.storage.ledger import test_proofs as p

KEYS = Keys(bytes(32))
PACK = "data/00"
_loop = asyncio.new_event_loop()


class Target(NamedTuple):
    run: Callable[[bytes], object]  # returns, or raises `BardError`
    samples: list[bytes]


def read_frames(data):
    with suppress(ConnectionError):  # the stream's end
        frame = _loop.run_until_complete(frames.read_link_frame(Tape(data)))
        return decode_greeting(frame.head, Hello) if frame.head else decode_signal(frame.payload)


def frame_samples():
    hello, signal = b"\1" + encode(Hello(bytes(32), "a", 0, "link")), encode(Offer(("a", "b")))
    return [struct.pack("!II", len(hello), 0) + hello, struct.pack("!II", 0, len(signal)) + signal]


def busy_group():
    net = Net(checkpoint_interval=4)
    net.crash("b")
    net.start("f")
    net.commit("c", b"one", b"admit f", b"two", b"three")
    net.start("b")
    net.commit("b", b"back")
    return net


NET = busy_group()
CHAIN = NET["a"].replica.log.chain


def receive_message(data):
    replica = NET["a"].replica
    NET["a"].engine.on_packet("e", data, NET.now)
    replica.receive("e", decode_any(data, Message), NET.now)


def open_statement(data):
    signature = p.SEEDS["owner"].identity(0).sign(_message(p.CHARTER.group, "owner", data))
    return open_question(p.FACTS.verifier, Signed("owner", 0, data, signature))


def judge_exchange(data):
    question, body = (encode(part) for part in decode_any(data, tuple[list, list]))
    nothing = merkle.root(b"")
    size, root = (len(p.DATA), p.INFO.root) if b"Store" in question[:8] else (0, nothing)
    request = p.sign("owner", Request("storer", b"", 100, question, size, root))
    answer = p.sign("storer", Answer(request.id, digest(body), 0, nothing))
    return judge(p.FACTS, Proof(request, Reply(answer, body)))


EXCHANGES = [
    (s.Store(p.INFO), s.Receipt("owner", 100, (p.SHARD,))),
    (s.Store(p.INFO), s.Full((p.sign("third", s.OwnList(90, (0, 140_000, 0))),))),
    (p.CLAIM, s.Served(p.INFO)),
    (p.CLAIM, s.Released(p.ask(s.Release((p.SHARD.coding,))))),
    (p.CLAIM, s.Expired()),
    (s.Retrieve(p.SHARD, None, 1), s.Proven(p.INFO, p.HASHES[1], merkle.path_to(p.HASHES, 1))),
    (s.Confirm(p.SHARD, p.RECEIPT), s.Listing((p.SHARD,))),
    (s.Renew((p.SHARD,)), s.Receipt("owner", 100, ())),
]


def verify_evidence(data):
    parsed = evidence.parse(armor(data, "evidence"))
    with suppress(BardError):  # the sample is a certified roster, and no verdict
        evidence.verify(parsed, parsed.charter.group)


class Files(dict):
    def walk(self, folder):
        return [path for path in self if path.startswith(folder)]

    def folders(self, folder):
        return [path.split("/")[1] for path in self.walk(folder)]

    def read(self, path, limit=-1):
        if path not in self:
            raise FileNotFoundError(path)
        return self[path] if limit < 0 else self[path][:limit]

    def write(self, path, parts):
        self[path] = b"".join(parts)

    def delete(self, path):
        del self[path]


def shard_store_of(files):
    async def offload(work):
        return work()

    database = SqliteDatabase(":memory:")
    host = SimpleNamespace(files=files, database=database, offload=offload, wall_ms=lambda: 1)
    shard_store = ShardStore(host, ShardDisk(host, group=None), lambda: UNKNOWN_MS)
    _loop.run_until_complete(shard_store.index())
    return shard_store, database


def shard_samples():
    descriptor_cipher, files = DescriptorCipher("owner", bytes(32), Random(0)), Files()
    info = descriptor_cipher.describe(p.Descriptor("a", 1, 1), bytes(16), 0, 1, 2, b"shard")
    shard_store, database = shard_store_of(files)
    _loop.run_until_complete(shard_store.put(info, b"shard", 0))
    database.close()
    return info, list(files.values())


INFO, SHARD_FILES = shard_samples()


def read_shard_file(data):
    paths = (shard_path("owner", INFO.shard.key), f"released/owner/{digest(data[12:]).hex()}")
    shard_store, database = shard_store_of(Files.fromkeys(paths, data))
    found = _loop.run_until_complete(shard_store.get("owner", INFO.shard))
    database.close()
    assert found is None or (found[0], bytes(found[1])) == (INFO, b"shard")


def read_pack(data):
    pack = Pack(KEYS, PACK, data)
    return [pack.read(packed.id) for packed in pack.table]


def read_sealed_pack(data):
    table, stored = decode_any(data, tuple[list, bytes])
    buffer = memoryview(bytearray(new_header() + bytes(2 * len(data) + 64)))
    cipher = Cipher(KEYS, PACK, buffer)
    middle = cipher.seal(stored, buffer, HEADER_BYTES)
    end = cipher.seal(encode(table), buffer, middle)
    return read_pack(bytes(buffer[:end]) + middle.to_bytes(4, "little"))


def pack_samples():
    chunk, builder = b"chunk " * 50, PackBuilder(KEYS, a.Kind.DATA, memoryview(bytearray(1024)))
    builder.name, builder._cipher = PACK, Cipher(KEYS, PACK, builder.buffer)
    builder.add(KEYS.chunk_id(a.Kind.DATA, chunk), chunk)
    return [bytes(builder.finish())], [encode((builder.table, compress(chunk)))]


def walk_tree(data):
    """Every page is this one, so a folder may hold itself."""
    root = (a.Ref(bytes(32), 3),)
    snapshot = a.Snapshot("00", 1, (0, 0), b"", (), (), root, (), a.Totals())
    return list(islice(Tree(snapshot, lambda chunk_id: b"\1" + data).walk([]), 50))


ENTRIES = [
    a.Entry(b"a", a.Type.FILE, 0o644, (1, 2), content=(a.Ref(bytes(32), 9), a.Ref(None, 4))),
    a.Entry(b"b", a.Type.SYMLINK, 0o777, (1, 2), target=b"a", xattrs=(a.Xattr(b"user.x", b"y"),)),
    a.Entry(b"c", a.Type.FOLDER, 0o755, (1, 2), content=(a.Ref(bytes(32), 3),)),
]
KIT = format_kit(Kit.for_member(p.CHARTER.group, p.CHARTER.open(), "owner", p.SEEDS["owner"]))
PACKS, SEALED_PACKS = pack_samples()
MESSAGES = {type(message): encode(message) for _, _, message in NET.sent}

TARGETS = {
    "frame": Target(read_frames, frame_samples()),
    "message": Target(receive_message, list(MESSAGES.values())),
    "statement": Target(open_statement, [p.ask(question).body for question, _ in EXCHANGES]),
    "charter": Target(lambda data: decode(data, Charter).open(), [encode(p.CHARTER)]),
    "proof": Target(judge_exchange, [encode(one) for one in EXCHANGES]),
    "evidence": Target(
        verify_evidence, [unarmor(evidence.export(CHAIN, CHAIN.handovers[0]), "evidence")]
    ),
    "shard": Target(read_shard_file, SHARD_FILES),
    "pack": Target(read_pack, PACKS),
    "sealed-pack": Target(read_sealed_pack, SEALED_PACKS),
    "tree": Target(walk_tree, [encode(ENTRIES)]),
    "kit-text": Target(lambda data: parse_kit(data.decode(errors="replace")), [KIT.encode()]),
    "kit": Target(
        lambda data: parse_kit(armor(data, "recovery kit")), [unarmor(KIT, "recovery kit")]
    ),
}
