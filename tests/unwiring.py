"""Each defence, the edit that takes it out, and a test that must then fail.

`scripts/unwire` makes each edit in a copy of the source, and runs that test there.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PEERS, MEMBERS = "tests/rsm/test_bad_peers.py", "tests/storage/test_bad_members.py"
LUCK = "tests/storage/test_bad_luck.py"
MENDER = "tests/storage/mender/test_mender.py"

_BELIEVE = """\
            if error.reason == "no-seat":
                self.silent.discard(name)
                raise
"""


class Cut(NamedTuple):
    file: str  # below bard/
    old: str
    new: str
    tests: str
    keyword: str


CUTS = {
    "challenges": Cut(
        "storage/owner/storer_monitor.py",
        "steps = [self._challenge, self._release,",
        "steps = [self._release,",
        MEMBERS,
        "no_unsigned_reason and retired",
    ),
    "device-grants": Cut(
        "net/endpoint.py",
        "member.keys[member.identity :] if member",
        "member.keys if member",
        "tests/net/test_device_grants.py",
        "present_identity",
    ),
    "device-removal": Cut(
        "node/devices/registry.py",
        "if devices.pop(name, None) is None:",
        "if name not in devices:",
        "tests/e2e/test_devices.py",
        "until_it_is_removed",
    ),
    "device-joining": Cut(
        "node/devices/service.py",
        "if not call.is_proven(key):",
        "if False:",
        "tests/e2e/test_devices.py",
        "a_used_code_brings",
    ),
    "device-indexes": Cut(
        "node/devices/writes.py",
        "if table != digest_of(entry.table):",
        "if False:",
        "tests/e2e/test_device_writes.py",
        "no_false_index",
    ),
    "audits": Cut("node/node.py", "                self.auditor.run,\n", "", MEMBERS, "back_dated"),
    "store-requests": Cut(
        "storage/storer/storer.py",
        "self.shard_store.patches.keep_request(signed, info.shard.key)",
        "pass",
        MENDER,
        "forged_shard",
    ),
    "renewals-as-requests": Cut(
        "storage/storer/storer.py",
        "self.shard_store.patches.keep_renewal(signed, held)",
        "pass",
        MENDER,
        "renewed_at_the_switch",
    ),
    "tolls": Cut(
        "node/node.py",
        "                self.tolls.run,\n",
        "",
        "tests/storage/mender/test_tolls.py",
        "will_not_pay",
    ),
    "patch-roots": Cut(
        "storage/owner/remote_patches.py", ">= coding.k:", ">= 0:", MENDER, "spoilt_patch"
    ),
    "patch-depths": Cut(
        "storage/owner/remote_patches.py", "[self._f :]", "[0:]", MENDER, "cannot_bring_back"
    ),
    "escalation": Cut(
        "node/node.py",
        "self._tasks.create_task(self.storer_client.retry_unanswered(name)),",
        "",
        LUCK,
        "cap_ends_as_soon",
    ),
    "debts": Cut(
        "rsm/replica.py",
        "self.accounts.charge(peer, owed, limit)",
        "pass",
        "tests/rsm/test_debts.py",
        "free_rider",
    ),
    "billing": Cut(
        "node/node.py", "            self.billing.collect()\n", "", MEMBERS, "vows_never_come"
    ),
    "quota": Cut(
        "storage/storer/storer.py",
        "if is_over or self.shard_store.used[owner.name] + request.payload_size > limit:",
        "if False:",
        MEMBERS,
        "declares_more_than_its_quota",
    ),
    "hiding": Cut(
        "storage/storer/storer.py",
        "if self.own_lists.is_hiding(owner.name):",
        "if False:",
        MEMBERS,
        "keeps_understating",
    ),
    "update-ration": Cut(
        "storage/ledger/ledger.py", "and wait_ms > 0:", "and False:", MEMBERS, "rationed"
    ),
    "bind-ration": Cut(
        "witness/service.py", "self._binds <= BINDS or", "True or", MEMBERS, "rationed"
    ),
    "pages": Cut(
        "rsm/certificates.py",
        "if limit_bytes < 0 and last > epoch:",
        "if False:",
        PEERS,
        "heavy_history",
    ),
    "packets": Cut("rsm/channel.py", "size > _PACKET_BYTES or ", "", PEERS, "fits_a_frame"),
    "hedging": Cut(
        "rsm/catchup/client.py",
        "while candidates := self._candidates():",
        "while not self._open and (candidates := self._candidates()):",
        PEERS,
        "really_was_slow",
    ),
    "seals": Cut(
        "rsm/certificates.py",
        "if instance <= began or (ended is not None and instance > ended.instance):",
        "if False:",
        PEERS,
        "seals_no_checkpoint_of_a_later",
    ),
    "corroboration": Cut(
        "rsm/catchup/corroboration.py", "> roster.rules.f", ">= 0", PEERS, "far_behind"
    ),
    "rescue-pledge": Cut(
        "rsm/log.py",
        "return self.pledge is not None and instance >= self.pledge.peek().instance",
        "return False",
        "tests/storage/test_rescue.py",
        "a_pledged_survivor",
    ),
    "rescue-by-former-authority": Cut(
        "rsm/certificates.py",
        " or not self.keeps_authority_since(epoch)",
        "",
        "tests/storage/test_rescue.py",
        "a_former_authority",
    ),
    "rescued-proposals": Cut(
        "rsm/machine.py",
        "    state.rescue_serial = plan.serial\n",
        "",
        "tests/storage/test_rescue.py",
        "not_held_against_it",
    ),
    "hurry-ration": Cut(
        "rsm/schedule.py",
        "return self._share_used(name) < 1",
        "return True",
        MEMBERS,
        "spinning and junk",
    ),
    "catch-up-fines": Cut(
        "rsm/catchup/client.py",
        "        self.owed_answers.advance(now_ms)\n",
        "        self.owed_answers = OwedAnswers(print)\n",
        PEERS,
        "serves_no_catch_up and silence",
    ),
    "unsigned": Cut(
        "storage/owner/witnessed_client.py",
        "except Unanswered as error:\n",
        "except Unanswered as error:\n" + _BELIEVE,
        MEMBERS,
        "no_unsigned_reason and no-seat",
    ),
    "one-refusal": Cut(
        "storage/ledger/ledger.py", "[rules.f : rules.f + 1]", "[:1]", MEMBERS, "bring_a_cap"
    ),
    "renewals": Cut(
        "storage/ledger/ledger.py",
        "if self[name].capped_for_ms > roster.rules.lease_ms:",
        "if True:",
        LUCK,
        "stops_no_renewal",
    ),
    "shares": Cut(
        "storage/storer/storer.py",
        "is_rationed = self.group.roster.version > 1",
        "is_rationed = False",
        MEMBERS,
        "fill_a_storer",
    ),
    "browse-token": Cut(
        "client/browse/server.py",
        "if not secrets.compare_digest(offered_token(request), self._token.encode()):",
        "if False:",
        "tests/client/browse/test_server.py",
        "every_route",
    ),
    "browse-host": Cut(
        "client/browse/server.py",
        "if not names_host(request, _HOSTS):",
        "if False:",
        "tests/client/browse/test_server.py",
        "every_route",
    ),
    "doubt": Cut(
        "storage/owner/reader.py",
        "if not unheard:",
        "if True:",
        "tests/storage/owner/test_doubt.py",
        "test",
    ),
    "shard-disk": Cut(
        "storage/storer/shard_disk.py",
        "if is_bare or (owners and set(owners).isdisjoint(folders)):",
        "if False:",
        LUCK,
        "returns_whole and unmounted",
    ),
}


def copy_without(cuts, folder):
    """Copy the source to `folder`, less these defences. Returns the environment to run it in."""
    for part in ("bard", "tests"):
        shutil.copytree(ROOT / part, folder / part)
    shutil.copy(ROOT / "pyproject.toml", folder)
    for cut in cuts:
        path = folder / "bard" / cut.file
        path.write_text(path.read_text().replace(cut.old, cut.new))
    return os.environ | {"PYTHONPATH": str(folder)}


def is_caught(cut, folder):
    environment = copy_without([cut], folder)
    command = [sys.executable, "-m", "pytest", "-x", cut.tests, "-k", cut.keyword]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
    return result.returncode == 1  # any other failure is that of the run, and not of a test


def main(names):
    if unknown := set(names) - set(CUTS):
        sys.exit(f"There is no defence {min(unknown)!r}. They are {', '.join(CUTS)}.")
    missed = 0
    for name in names or CUTS:
        with tempfile.TemporaryDirectory() as folder:
            caught = is_caught(CUTS[name], Path(folder))
        missed += not caught
        print(f"{name}: {'its test fails' if caught else 'NOTHING FAILS'}", flush=True)
    sys.exit(bool(missed))


if __name__ == "__main__":
    main(sys.argv[1:])
