"""A home line between two TUN devices, for kernels without netem.

Each direction is a queue that drains at a fixed rate, counted in IP bytes, and drops what does not
fit; then a fixed delay. It runs until its standard input closes.

Usage: slow_line.py HOME_DEVICE ROUTER_DEVICE UP_MBIT DOWN_MBIT ROUND_TRIP_MS QUEUE_MS
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


class Direction:
    def __init__(self, source, sink, mbit, delay_s, queue_s):
        self.source, self.sink = source, sink
        self.rate, self.delay_s, self.queue_s = mbit * 1e6 / 8, delay_s, queue_s
        self.free_at = 0.0
        self.flying = deque()

    def take(self):
        with suppress(BlockingIOError):
            while packet := os.read(self.source, 65536):
                now = time.monotonic()
                if self.free_at - now < self.queue_s:
                    self.free_at = max(self.free_at, now) + len(packet) / self.rate
                    self.flying.append((self.free_at + self.delay_s, packet))

    def deliver(self):
        while self.flying and self.flying[0][0] <= time.monotonic():
            with suppress(OSError):  # the device is not up yet
                os.write(self.sink, self.flying.popleft()[1])


def open_tun(name):
    descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(descriptor, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
    return descriptor


def main(home_device, router_device, *numbers):
    up_mbit, down_mbit, round_trip_ms, queue_ms = map(float, numbers)
    home, router = open_tun(home_device), open_tun(router_device)
    times = (round_trip_ms / 2000, queue_ms / 1000)
    both = [Direction(home, router, up_mbit, *times), Direction(router, home, down_mbit, *times)]
    print("ready", flush=True)
    while True:
        due = [one.flying[0][0] for one in both if one.flying]
        wait_s = max(0, min(due) - time.monotonic()) if due else None
        readable, _, _ = select.select([sys.stdin, home, router], [], [], wait_s)
        if sys.stdin in readable:
            return
        for direction in both:
            if direction.source in readable:
                direction.take()
            direction.deliver()


if __name__ == "__main__":
    main(*sys.argv[1:])
