"""Work that runs ahead of its caller."""

import threading

from propensity.tables.parallel import ahead


def test_giving_up_waits_for_no_work_and_starts_no_more():
    begun, may_end, ended, parts = threading.Event(), threading.Event(), threading.Event(), []

    def work(part):
        parts.append(part)
        if part == 1:
            begun.set()
            may_end.wait(30)
            ended.set()
        return 10 + part

    results = ahead(work, range(5), threads=1)
    assert next(results) == (0, 10)
    assert begun.wait(30)
    results.close()
    assert not ended.is_set()
    may_end.set()
    assert ended.wait(30)
    assert parts == [0, 1]
