import pytest

from bard.errors import BardError
from bard.home.settings import SettingChoices, Settings, read_settings
from bard.net.address import Address
from bard.wire.roster import Rules

LISTEN, API = Address("::1", 7001), Address("127.0.0.1", 7002)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_new_settings_file_reads_back_however_an_editor_saved_it(tmp_path, encoding):
    path = tmp_path / "bard.toml"
    text = SettingChoices(["parity=2", "repair_after=90s"]).settings_text(LISTEN, API)
    path.write_text(text, encoding, newline="\r\n")
    assert read_settings(path) == Settings(LISTEN, API, parity=2, repair_after_ms=90_000)


def test_a_node_may_have_no_port_and_the_suggested_limits_work(tmp_path):
    path = tmp_path / "bard.toml"
    text = SettingChoices().settings_text(None, API)
    path.write_text(text.replace("# upload_", "upload_").replace("# download_", "download_"))
    settings = read_settings(path)
    assert settings.listen is None
    assert [settings.upload_limit.rate_at(60 * hour) for hour in (3, 12)] == [2_500_000, 500_000]
    assert settings.download_limit.rate_at(0) == 5 << 20


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("partiy = 2", ["'partiy'", "Did you mean 'parity'?"]),
        ("repair_after = 24", ["repair_after", "a number and a unit"]),
        ("repair_after = 1d", ["repair_after = 1d", 'repair_after = "1d"']),
        ("parity = 0", ["parity", "above zero"]),
        ("parity = true", ["parity", "whole number"]),
        ("api = 7501", ["api", "host:port"]),
        ('api = "127.0.0.1:0"', ["api", "port 0"]),
        ("upload_limit = 500", ["upload_limit", "2MiB/s or 10Mbit/s"]),
        ('lease = "1d"', ["'lease'", "roster"]),
        ("[node]\nparity = 1", ["Remove the line [node]"]),
        ("version = 2", ["version 2", "Upgrade"]),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_fix(tmp_path, line, words):
    path = tmp_path / "bard.toml"
    path.write_text(f"{line}\n")
    with pytest.raises(BardError) as caught:
        read_settings(path)
    for word in [str(path), *words]:
        assert word in str(caught.value)


def test_every_group_setting_reaches_the_rules():
    chosen = "f=0 turn_timeout=1ms heartbeat=2ms max_response_time=3ms recovery_grace=4ms lease=5ms"
    choices = SettingChoices(
        f"{chosen} audit_period=6ms checkpoint_interval=7 contribution=8KiB".split()
    )
    assert choices.rules(5) == Rules(0, 1, 2, 3, 4, 5, 6, 7)
    assert choices.contribution == 8192


@pytest.mark.parametrize(("members", "f"), [(3, 0), (4, 0), (5, 1), (10, 2), (11, 3)])
def test_f_defaults_to_the_largest_that_the_group_can_bear(members, f):
    assert SettingChoices().rules(members).f == f


@pytest.mark.parametrize(
    ("assignment", "members", "words"),
    [
        ("f=2", 7, "needs 8 members"),
        ("f=-1", 5, "whole number"),
        ("parity=4", 5, "at most 3"),
        ("contribution=10", 5, "contribution: '10' is not a size"),
        ("contribution=9999TiB", 5, "too large"),
        ("heartbeat=0s", 5, "above zero"),
        ("hartbeat=1s", 5, "Did you mean 'heartbeat'"),
        ("lease", 5, "KEY=VALUE"),
        ("f=0", 2, "3 to 30"),
    ],
)
def test_choices_that_cannot_work_are_refused(assignment, members, words):
    with pytest.raises(BardError, match=words):
        SettingChoices([assignment]).rules(members)
