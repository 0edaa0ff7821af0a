"""The examples in the docs of commit 2888ae4 run unchanged against a real node."""

import json

from tests.test_released_programs import RELEASED, run_python


def test_the_http_example_signs_a_request_for_the_status(group):
    status = json.loads(run_python(RELEASED / "http_api_example.py", group.path / "node1"))
    assert status["group"] == group.json("status")["group"]


def test_the_python_example_backs_up_lists_and_restores(group, tmp_path):
    (tmp_path / "group").symlink_to(group.path)
    for name in ("2023/old.jpg", "2024/new.jpg", "2024/draft.tmp"):
        (tmp_path / "photos" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "photos" / name).write_text(name)
    (line,) = run_python(RELEASED / "python_api_example.py", cwd=tmp_path).splitlines()
    assert line.endswith("+00:00 ('photos',)")
    assert line[:8] in group.bard("snapshots").stdout
    restored = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert restored == [tmp_path / "out/photos/2024/new.jpg"]
    assert restored[0].read_text() == "2024/new.jpg"
