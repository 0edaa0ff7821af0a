import threading
from contextlib import closing

from bard.archive.workers import Workers


def test_out_of_order_a_slow_item_holds_up_no_other():
    others_are_done, taken = threading.Event(), []

    def fetch(item):
        return item or others_are_done.wait(60)

    with closing(Workers()) as workers:
        for item, _ in workers.fetch_each(fetch, range(30), in_order=False):
            taken.append(item)
            if len(taken) == 29:
                others_are_done.set()
    assert sorted(taken) == list(range(30)) and taken[-1] == 0
