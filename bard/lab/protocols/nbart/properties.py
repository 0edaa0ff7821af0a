"""NBART 1 to 7, checked on the outputs of the players that follow the protocol."""

from collections.abc import Mapping

from bard.lab.protocols.nbart.players import Certified, Consumed, Produced


def check_transfer(
    producers: Mapping[str, Produced],
    consumers: Mapping[str, Consumed],
    certified: Certified | None,
) -> dict[str, bool]:
    consumed = [one.value_hashes for one in consumers.values()]
    values = {value for one in consumed for value in one}
    verdict = certified or Certified(0, [], [])
    return {
        "validity": values <= {one.value_hash for one in producers.values()},
        "integrity": all(len(one) <= 1 for one in consumed),
        "agreement": len(values) <= 1,
        "termination": all(consumed),
        "evidence": certified is not None,
        "producer_certification": set(producers) <= set(verdict.produced),
        "consumer_certification": set(consumers) <= set(verdict.acknowledged),
    }
