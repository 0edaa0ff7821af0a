"""Signature chains, and the rule by which one broadcast extracts values from them."""

from dataclasses import dataclass

from bard.errors import Malformed
from bard.wire.codec import Count, Name, Signature, Tagged, encode
from bard.wire.signed import Signed, Signer, Verifier


class Link(Tagged, frozen=True, tag="Link"):
    """What the last of `signers` signs."""

    instance: Count
    value: str
    signers: tuple[Name, ...]


class Chain(Tagged, frozen=True, tag="Chain"):
    """A value with the signatures of those who have relayed it, the leader's first."""

    instance: Count
    value: str
    signers: tuple[Name, ...] = ()
    signatures: tuple[Signature, ...] = ()

    def signed_by(self, signer: Signer) -> "Chain":
        signers = (*self.signers, signer.name)
        signature = signer.sign(Link(self.instance, self.value, signers)).signature
        return Chain(self.instance, self.value, signers, (*self.signatures, signature))

    def __str__(self) -> str:
        return f"{self.value!r} signed {'>'.join(self.signers)}"


@dataclass(frozen=True)
class Rotation:
    """The players, their keys and the rotation of leaders.

    Instances count from 0, and each takes f+1 steps, counted from 1.
    """

    names: tuple[str, ...]
    f: int
    verifier: Verifier

    def leader(self, instance: int) -> str:
        return self.names[instance % len(self.names)]

    def place(self, number: int) -> tuple[int, int]:
        """The instance and step of a round."""
        instance, step = divmod(number - 1, self.f + 1)
        return instance, step + 1


class Broadcast:
    """One player's view of one instance."""

    def __init__(self, rotation: Rotation, signer: Signer, instance: int) -> None:
        self.instance = instance
        self.leader = rotation.leader(instance)
        self.extracted: dict[str, set[str]] = {}  # each value, and who is known to have signed it
        self._rotation = rotation
        self._signer = signer
        self._to_relay: list[Chain] = []

    def propose(self, value: str) -> None:
        self.extract(Chain(self.instance, value))

    def check(self, step: int, sender: str, chain: Chain) -> None:
        """Raise `Malformed` unless `sender` may send this chain in this step."""
        signers = chain.signers
        if not len(set(signers)) == len(signers) == len(chain.signatures) == step:
            raise Malformed("The chain does not have one signer for each step.")
        if (chain.instance, signers[0], signers[-1]) != (self.instance, self.leader, sender):
            raise Malformed("The chain does not lead from this instance's leader to its sender.")
        for length, signature in enumerate(chain.signatures, start=1):
            body = encode(Link(chain.instance, chain.value, signers[:length]))
            self._rotation.verifier.check(Signed(signers[length - 1], 0, body, signature))

    def extract(self, chain: Chain) -> None:
        """Accept a chain's value, and queue it for relaying if it is new.

        Two values already prove the leader faulty, so a third is not kept.
        """
        if chain.value in self.extracted:
            self.extracted[chain.value].update(chain.signers)
        elif len(self.extracted) < 2:
            self.extracted[chain.value] = set(chain.signers)
            self._to_relay.append(chain)

    def relays(self) -> list[Chain]:
        """The values that are new since the last step, with our signature added."""
        chains, self._to_relay = self._to_relay, []
        return [chain.signed_by(self._signer) for chain in chains]

    def unaware(self, chain: Chain) -> tuple[str, ...]:
        """The others who, for all we know, have not seen the value."""
        aware = self.extracted[chain.value] | {self._signer.name}
        return tuple(name for name in self._rotation.names if name not in aware)

    def result(self) -> str | None:
        """The value to deliver, if exactly one was extracted. None says the sender is faulty."""
        return next(iter(self.extracted)) if len(self.extracted) == 1 else None
