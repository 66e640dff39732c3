import threading
import time

import pytest

from spartan_bayes._parallel import stop_if_cancelled, thread_map


def test_an_interruption_stops_the_items_under_way():
    has_begun, finished = threading.Event(), []

    def work(item):
        if item == 0:
            has_begun.wait()
            raise KeyboardInterrupt
        has_begun.set()
        for _ in range(3000):
            stop_if_cancelled()
            time.sleep(0.01)
        finished.append(item)

    with pytest.raises(KeyboardInterrupt):
        thread_map(work, range(5), workers=2)
    assert not finished
