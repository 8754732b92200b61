import itertools
from contextlib import ExitStack

import pytest

from tests.support.processes import Service


@pytest.fixture
def make_service(tmp_path):
    """Makes a service, not yet started. All its processes end with the test."""
    numbers = itertools.count()
    with ExitStack() as stack:

        def make(command=None, **settings):
            service = Service(tmp_path / f"service-{next(numbers)}", command, **settings)
            stack.callback(service.destroy)
            return service

        yield make
