"""A small internet in network namespaces: one for each host, and one for the router between them.

The namespaces have no names and no way out. Each lives as long as a process that waits on a pipe
from this one, so none outlasts a test, however that ends.
"""

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from tests import needs

_HOLD = ("sh", "-c", "echo ready && exec cat")
_FIREWALL = """
table inet rig {
    chain doors { type filter hook forward priority 0; }
    chain weather { type filter hook forward priority 1; }
}
"""


class NoNamespaces(Exception):
    pass


class Internet(ExitStack):
    def __init__(self):
        super().__init__()
        self.addresses = {}
        self._pids = {}

    def __enter__(self):
        needs.require("unshare", "nsenter", "ip", "nft")
        try:
            self._pids["router"] = self._hold("unshare", "--map-root-user", "--net", *_HOLD)
            self._nft(_FIREWALL)
            self._shell("router", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        except (RuntimeError, subprocess.CalledProcessError) as error:
            self.close()
            raise NoNamespaces(f"making network namespaces. {error}") from None
        return self

    def inside(self, host):
        """What to put before a command to run it on `host`."""
        return (
            "nsenter",
            f"--target={self._pids[host]}",
            "--user",
            "--net",
            "--preserve-credentials",
        )

    def add_host(self, host, slow_line=None):
        """`slow_line` is the options of slow_line.py. Without it the cable is instant."""
        number = len(self.addresses) + 1
        address, gateway, port = f"10.77.{number}.2", f"10.77.{number}.1", f"port{number}"
        router = self.inside("router")
        self._pids[host] = self._hold(*router, "unshare", "--net", *_HOLD)
        if slow_line:
            program = Path(__file__).with_name("slow_line.py")
            self._hold(*router, sys.executable, "-P", program, "wan", port, *map(str, slow_line))
        else:
            self._shell("router", f"ip link add name {port} type veth peer name wan")
        self._shell(
            "router",
            f"ip link set wan netns {self._pids[host]}",
            f"ip address add {gateway}/24 dev {port}",
            f"ip link set {port} txqueuelen 10000 up",  # so that only the line's own queue drops
        )
        self._shell(
            host,
            "ip link set lo up",
            f"ip address add {address}/24 dev wan",
            "ip link set wan gso_max_segs 1 up",  # or the router would lose 64 KiB at a time
            "ip link set wan txqueuelen 10000",
            f"ip route add default via {gateway}",
        )
        self.addresses[host] = address
        return address

    def refuse_incoming(self, host, verdict="drop"):
        opening = "tcp flags & (syn | ack) == syn"
        self._nft(f"add rule inet rig doors ip daddr {self.addresses[host]} {opening} {verdict}")

    def partition(self, one_side, other_side):
        one, other = (", ".join(map(self.addresses.get, side)) for side in (one_side, other_side))
        for source, target in ((one, other), (other, one)):
            self._nft(f"add rule inet rig weather ip saddr {{{source}}} ip daddr {{{target}}} drop")

    def lose(self, percent):
        self._nft(f"add rule inet rig weather numgen random mod 100 < {percent} drop")

    def heal(self):
        self._nft("flush chain inet rig weather")

    def use_congestion_control(self, host, name):
        gateway = self.addresses[host].removesuffix("2") + "1"
        self._shell(host, f"ip route replace default via {gateway} congctl {name}")

    def _nft(self, script):
        subprocess.run(
            [*self.inside("router"), "nft", "-f", "-"], input=script.encode(), check=True
        )

    def _shell(self, host, *lines):
        subprocess.run([*self.inside(host), "sh", "-ec", "\n".join(lines)], check=True)

    def _hold(self, *command):
        """Start a process that says when it is ready, and ends with its standard input."""
        pipe = subprocess.PIPE
        process = self.enter_context(
            subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe)
        )
        if not process.stdout.readline():
            raise RuntimeError(process.stderr.read().decode().strip())
        return process.pid
