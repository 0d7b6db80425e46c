import os

import pytest
from hypothesis import settings

os.environ["NO_GCE_CHECK"] = "true"  # else Google's libraries look up a metadata address

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.path.is_relative_to(config.rootpath / "tests/system"):
            item.add_marker("slow")
