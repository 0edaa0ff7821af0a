import os

import pytest

from bard.errors import BardError
from bard.home.folder import Home


def test_a_home_has_one_node_at_a_time(tmp_path):
    with Home(tmp_path).lock():
        with pytest.raises(BardError, match=f"process {os.getpid()}"), Home(tmp_path).lock():
            pass
        assert Home(tmp_path).running_pid() == os.getpid()
    assert os.listdir(tmp_path) == []


def test_deleting_the_pid_file_does_not_let_a_second_node_in(tmp_path):
    home = Home(tmp_path)
    with home.lock():
        home.pid_file.unlink()
        with pytest.raises(BardError, match="already running"), home.lock():
            pass


def test_a_pid_file_without_its_lock_is_stale_though_the_process_exists(tmp_path):
    home = Home(tmp_path)
    home.pid_file.write_text(f"{os.getpid()}\n")
    assert home.running_pid() is None


def test_a_folder_that_is_no_home_says_how_to_get_one(tmp_path):
    with pytest.raises(BardError, match=r"--home.*cluster up"):
        Home(tmp_path).read_identity()
