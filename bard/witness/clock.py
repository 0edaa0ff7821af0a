"""Authoritative time, and deadlines measured in it."""

import msgspec

from bard.rsm.machine import Step

IDLE_TURNS = 8


class Clock(msgspec.Struct, array_like=True):
    """The median of the latest 2f+1 senders' stamps lies between two honest ones."""

    time_ms: int = 0
    service_ms: int = 0  # time during which the log advanced; deadlines and leases count this
    stamps: list[tuple[str, int, int]] = []

    def advance(self, step: Step) -> None:
        if step.batch is None:
            return
        count = 2 * step.roster.rules.f + 1
        others = [stamp for stamp in self.stamps if stamp[0] != step.sender]
        self.stamps = [*others, (step.sender, step.batch.time_ms, step.batch.service_ms)][-count:]
        if len(self.stamps) == count:
            _, times, services = zip(*self.stamps, strict=True)
            self.time_ms = max(self.time_ms, sorted(times)[count // 2])
            self.service_ms = max(self.service_ms, sorted(services)[count // 2])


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
        if self.is_late(step, now_ms):
            self.first_idle_ms = self.first_idle_ms or now_ms
            self.idle_turns += 1

    def is_missed(self, step: Step, now_ms: int, turns_needed: int = 0) -> bool:
        rules = step.roster.rules
        # Turns of a busy log pass in milliseconds, and a member that is just back needs its disk.
        grace_ms = 2 * (rules.heartbeat_ms + rules.turn_timeout_ms)
        if self.idle_turns >= IDLE_TURNS and now_ms > self.first_idle_ms + grace_ms:
            return True
        had_rounds = step.state.schedule.round - self.round >= IDLE_TURNS + turns_needed
        return had_rounds and now_ms > self.due_ms + 2 * rules.max_response_time_ms + grace_ms
