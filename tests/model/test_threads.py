"""Blocks of work in threads."""

import pytest

from jaxwdar.model import threads
from jaxwdar.model.arrays import layout, on_accelerator


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)


def test_results_come_in_order_and_see_the_callers_layout():
    def work(item):
        return item, on_accelerator(), threads.thread_count()

    with layout("accelerator"):
        assert list(threads.in_threads(work, range(20))) == [(k, True, 1) for k in range(20)]


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(threads.in_threads(lambda item: 1 / item, range(-9, 9)))
