import pytest

from bard.errors import BardError
from bard.home.notify import send
from bard.home.settings import read_settings
from tests.e2e.webhook import webhook

NAME = "<b>*x*</b> [y](z) @everyone"


@pytest.mark.parametrize(
    ("form", "wanted"),
    [("text", "<b>*x*</b> [y](z)"), ("html", "&lt;b&gt;*x*"), ("markdown", r"\*x\*")],
)
def test_a_files_name_stays_text(form, wanted):
    with webhook() as (address, received):
        send(f"json://{address}/hook?format={form}", "title", NAME, "info")
    (notice,) = received["/hook"]
    assert wanted in notice["message"] and "@everyone" not in notice["message"]


def test_a_failure_has_its_cause():
    with webhook() as (address, _), pytest.raises(BardError, match="500"):
        send(f"json://{address}/fail", "title", "body", "info")


@pytest.mark.parametrize(("text", "urls"), [('"a://x"', 1), ('["a://x", "b://y,z"]', 2), ("[]", 0)])
def test_the_setting_is_a_url_or_a_list(tmp_path, text, urls):
    (path := tmp_path / "bard.toml").write_text(f"notify = {text}")
    assert len(read_settings(path).notify) == urls


def test_a_bad_url_is_refused_without_being_shown(tmp_path):
    (path := tmp_path / "bard.toml").write_text('notify = "user:secret@host"')
    with pytest.raises(BardError, match="notify: One is not a URL") as caught:
        read_settings(path)
    assert "secret" not in str(caught.value).replace(str(tmp_path), "")
