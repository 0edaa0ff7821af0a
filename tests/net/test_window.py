import socket
from collections import deque

import pytest

from bard.net.window import TARGET_DELAY_S, BaseRoundTrips, Sample, Window, WindowShare

SEGMENT, STEP_S = 1448, 0.002


def simulate(rate, path_s, streams, seconds=20):
    """Streams that always have more, on a link with an endless queue: share used, worst delay."""
    hosts, sent, acknowledged = [Window() for _ in range(4)], [0] * streams, [0] * streams
    windows = [WindowShare(hosts[stream % 4]) for stream in range(streams)]
    smoothed_s, flying, free_at, worst_s = [path_s] * streams, deque(), 0.0, 0.0
    for step in range(int(seconds / STEP_S)):
        now = step * STEP_S
        while flying and flying[0][0] <= now:
            arrival, departure, stream = flying.popleft()
            acknowledged[stream] += SEGMENT
            smoothed_s[stream] += (arrival - departure - smoothed_s[stream]) / 16
        for stream, window in enumerate(windows):
            sample = Sample(SEGMENT, smoothed_s[stream], acknowledged[stream], path_s)
            room = window.room(sample, sample.round_trip_s - path_s, sent[stream], 256 << 10, now)
            for _ in range(room // SEGMENT):
                sent[stream] += SEGMENT
                free_at = max(free_at, now) + SEGMENT / rate
                flying.append((free_at + path_s, now, stream))
        worst_s = max(worst_s, free_at - now)
    return sum(acknowledged) / (rate * seconds), worst_s


@pytest.mark.parametrize(
    "rate, path_s, streams",
    [(125e3, 0.05, 8), (1.25e6, 0.026, 16), (1.25e6, 0.2, 1), (12e6, 0.03, 4)],
)
def test_windows_fill_the_link_and_keep_its_queue_short(rate, path_s, streams):
    share, worst_s = simulate(rate, path_s, streams)
    assert share > 0.85
    assert worst_s < 12 * TARGET_DELAY_S


def test_a_connection_born_into_a_queue_does_not_take_it_for_distance():
    paths = BaseRoundTrips()
    paths.queue_delay_s("host", Sample(SEGMENT, 0.02, 0, 0.02))
    assert paths.queue_delay_s("host", Sample(SEGMENT, 0.3, 0, 0.3)) == pytest.approx(0.28)
    assert paths.queue_delay_s("far", Sample(SEGMENT, 0.3, 0, 0.3)) == 0


def test_the_kernel_reports_what_was_acknowledged():
    server = socket.create_server(("127.0.0.1", 0))
    with server, socket.create_connection(server.getsockname()) as near, server.accept()[0] as far:
        before = Sample.of(near)
        near.sendall(bytes(1000))
        far.sendall(far.recv(1000, socket.MSG_WAITALL))
        near.recv(1)
        after = Sample.of(near)
        assert after.segment_bytes == near.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)
    assert after.acknowledged - before.acknowledged == 1000
    assert 0 < after.least_round_trip_s <= after.round_trip_s


def test_a_new_stream_starts_with_its_part_of_the_window_and_leaves_it_to_the_others():
    window, idle = Window(), Sample(SEGMENT, 0.06, 0, 0.06)
    window.size = 100 * SEGMENT
    old, new = WindowShare(window), WindowShare(window)
    assert old.room(idle, 0, 0, 1 << 20, now_s=0) == 100 * SEGMENT
    assert new.room(idle, 0, 0, 1 << 20, now_s=0.01) == 50 * SEGMENT
    assert old.room(idle, 0, 0, 1 << 20, now_s=1) == 100 * SEGMENT


def test_a_window_that_has_met_a_queue_doubles_again_once_it_is_gone():
    window = Window()
    window.steer(1 << 20, 10 * TARGET_DELAY_S, was_filled=True)
    small = window.size
    window.steer(int(small), 0, was_filled=True)
    assert window.size == 2 * small
