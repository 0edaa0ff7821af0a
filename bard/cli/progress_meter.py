"""How far a long command has come, how fast it goes and how long it has left."""

from collections import deque

from bard.units import format_size

_WINDOW_S = 20.0  # the rate is the average over this long
_LEAST_S = 0.5


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(int(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


class Meter:
    """The work only sets `done` and `total`. All reckoning falls to the thread that draws."""

    def __init__(self, now_s: float) -> None:
        self.done = 0
        self.total: int | None = None
        self._began_s = now_s
        self._samples = deque([(now_s, 0)])

    def fraction(self) -> float | None:
        """The part that is done. None with no total, or with one that has proved too low."""
        done, total = self.done, self.total
        return done / total if total and done <= total else None

    def describe(self, now_s: float) -> str:
        """Take a sample, and say what is known."""
        done, total, samples = self.done, self.total, self._samples
        if not done:
            samples.clear()  # Time spent planning says nothing of the rate.
        samples.append((now_s, done))
        while len(samples) > 2 and now_s - samples[1][0] >= _WINDOW_S:
            samples.popleft()
        span_s, moved = now_s - samples[0][0], done - samples[0][1]
        left = total - done if total and done <= total else None
        parts = []
        if left is not None:
            parts.append(f"{format_size(done)} of {format_size(done + left)}")
        elif done:
            parts.append(format_size(done))
        if span_s >= _LEAST_S:
            parts.append(f"{format_size(moved / span_s)}/s")
        if left and moved and span_s >= _LEAST_S:
            parts.append(f"{_clock(left * span_s / moved + 0.999)} left")
        else:
            parts.append(f"{_clock(now_s - self._began_s)} so far")
        return ", ".join(parts)
