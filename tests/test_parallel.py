import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from spartan_bayes._parallel import one_blas_thread, stop_if_cancelled, thread_map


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


def test_any_thread_can_limit_blas_and_the_limit_is_lifted():
    def counts(_=None):
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def limit_briefly():
        with one_blas_thread():
            return counts()

    with threadpool_limits(2), ThreadPoolExecutor(1) as lasting_thread:
        before = counts()
        assert thread_map(counts, range(2)) == [{1}, {1}]
        assert lasting_thread.submit(limit_briefly).result() == {1}
        assert thread_map(counts, range(2)) == [{1}, {1}]
        assert counts() == before
