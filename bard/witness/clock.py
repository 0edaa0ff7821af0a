"""Authoritative time, and deadlines measured in it."""

from statistics import median_low

import msgspec

from bard.rsm.machine import Step

IDLE_TURNS = 8


class Clock(msgspec.Struct, array_like=True):
    """The group's time: the median of the latest stamps of 2f+1 senders, never decreasing.

    That median lies between two honest stamps. From version 2 on it takes three even if f is 0,
    or an intruder in one home could end its undo window.
    """

    time_ms: int = 0
    service_ms: int = 0  # time during which the log advanced; deadlines and leases count this
    stamps: list[tuple[str, int, int]] = []

    def advance(self, step: Step) -> None:
        if step.batch is None:
            return
        count = least = 2 * step.roster.rules.f + 1
        if count == 1 and step.roster.version > 1:
            count, least = 3, min(3, len(step.roster.seated()))
        others = [stamp for stamp in self.stamps if stamp[0] != step.sender]
        self.stamps = [*others, (step.sender, step.batch.time_ms, step.batch.service_ms)][-count:]
        if len(self.stamps) >= least:
            _, times, services = zip(*self.stamps, strict=True)
            self.time_ms = max(self.time_ms, median_low(times))
            self.service_ms = max(self.service_ms, median_low(services))


class Deadline(msgspec.Struct, array_like=True):
    """Something that a member must put into the log.

    `max_response_time` after it fell due, the member is late. Time alone convicts nobody: it must
    also have wasted turns of its own since then, or have stayed out of the log as long again.
    """

    due_ms: int
    round: int
    idle_turns: int = 0
    first_idle_ms: int = 0

    def is_late(self, step: Step, now_ms: int) -> bool:
        return now_ms > self.due_ms + step.roster.rules.max_response_time_ms

    def count_idle_turn(self, step: Step, now_ms: int) -> None:
        """Count a turn that the member wasted, if it is already late."""
        if self.is_late(step, now_ms):
            self.first_idle_ms = self.first_idle_ms or now_ms
            self.idle_turns += 1

    def is_missed(self, step: Step, now_ms: int, turns_needed: int = 0) -> bool:
        """Whether to convict. `turns_needed` allows further rounds for a long answer."""
        rules = step.roster.rules
        # Turns of a busy log pass in milliseconds, and a member that is just back needs its disk.
        grace_ms = 2 * (rules.heartbeat_ms + rules.turn_timeout_ms)
        if self.idle_turns >= IDLE_TURNS and now_ms > self.first_idle_ms + grace_ms:
            return True
        had_rounds = step.state.schedule.round - self.round >= IDLE_TURNS + turns_needed
        return had_rounds and now_ms > self.due_ms + 2 * rules.max_response_time_ms + grace_ms


def round_ms(step: Step) -> int:
    """The longest that an idle log takes to give every member one turn."""
    rules = step.roster.rules
    return len(step.roster.seated()) * (rules.heartbeat_ms + rules.turn_timeout_ms)


class IdleTime(msgspec.Struct, array_like=True):
    """For how long a member has taken its turns while it owed an answer and brought none.

    Each answer renews a deadline, so deadlines alone would let it answer one case a deadline.
    """

    idle_ms: int = 0
    last_turn_ms: int = 0

    def count_turn(self, step: Step, now_ms: int, was_idle: bool) -> None:
        """Add the time since the member's last turn if this one was idle, else take some off.

        Time away does not count, and a turn that is not idle makes up for several.
        """
        rules = step.roster.rules
        span_ms, self.last_turn_ms = min(now_ms - self.last_turn_ms, round_ms(step)), now_ms
        credit_ms = min(IDLE_TURNS * span_ms, max(span_ms, rules.max_response_time_ms // 64))
        self.idle_ms = max(0, self.idle_ms + (span_ms if was_idle else -credit_ms))

    def is_too_long(self, step: Step) -> bool:
        """Whether to convict: the idle time is well past `max_response_time`."""
        rules = step.roster.rules
        grace_ms = 2 * round_ms(step)
        return self.idle_ms > rules.max_response_time_ms + max(
            rules.max_response_time_ms // 2, grace_ms
        )
