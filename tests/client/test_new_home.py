from contextlib import closing

import pytest

from bard.client.membership.new_home import create_home
from bard.home.folder import Home, Identity
from bard.node.disk import SqliteDatabase
from bard.rsm.certificates import RosterChain
from bard.storage.owner.catalogue import Catalogue
from bard.storage.owner.compared_storers import ComparedStorers
from bard.wire.keys import Key, MasterSeed
from bard.wire.roster import Charter, Member, Rules


@pytest.mark.parametrize(("number", "unheard"), [(0, set()), (1, {"b", "c"})])
def test_only_a_recovered_home_doubts_the_members_that_it_has_not_heard(tmp_path, number, unheard):
    seeds = {name: MasterSeed(name.encode() * 32) for name in "abc"}
    members = [Member.from_seed(name, seed, "", 1 << 30) for name, seed in seeds.items()]
    charter = Charter.issue(Key(bytes(32)), Rules(0), members)
    home, identity = Home(tmp_path), Identity.from_seed(charter.group, "a", seeds["a"], number)
    create_home(home, RosterChain(charter), identity, "")
    with closing(SqliteDatabase(home.database_file)) as database:
        Catalogue(database)
        assert ComparedStorers(database).unheard("bc", set()) == unheard
