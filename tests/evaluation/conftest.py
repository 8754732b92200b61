from tests.support.files import analyst  # noqa: F401 - a fixture
