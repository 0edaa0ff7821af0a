import random
import re
import resource
import socket
import ssl
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from bard.home.settings import read_settings

CONNECTIONS = 1000


def resident_mib(pid):
    return int(re.findall(r"VmRSS:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def client_hello():
    outgoing = ssl.MemoryBIO()
    with suppress(ssl.SSLWantReadError):
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).wrap_bio(
            ssl.MemoryBIO(), outgoing, server_hostname="bard"
        ).do_handshake()
    return outgoing.read()


@pytest.mark.slow
def test_garbage_and_a_thousand_junk_connections_cost_little_and_stop_no_backup(make_group, tree):
    group = make_group(faults=["node3=garbage"])
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4 * CONNECTIONS)), hard))
    home = group.home("node2")
    address, pid = read_settings(home.settings_file).listen, home.running_pid()
    unfinished_record = b"\x16\x03\x01\x40\x00" + bytes(16_000)
    openings = [b"", client_hello(), unfinished_record, random.Random(0).randbytes(20_000)]
    before_mib = resident_mib(pid)
    with ExitStack() as stack:
        for number in range(CONNECTIONS):
            connection = stack.enter_context(socket.create_connection(address, timeout=60))
            with suppress(ConnectionError):
                connection.sendall(openings[number % len(openings)])
        group.json("status", member="node2")
        assert resident_mib(pid) - before_mib < 40
        group.bard("backup", tree)
        assert any(path.is_file() for path in home.shards_dir.rglob("*"))
        assert resident_mib(pid) < 200
    group.assert_restores(tree)
