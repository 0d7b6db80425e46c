import os

from hypothesis import settings

os.environ["NO_GCE_CHECK"] = "true"  # else Google's libraries look up a metadata address

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")
