"""Runs redis-om's own tests, unchanged, with the arguments of pytest.

They first ask the server for JSON.SET, and redis-py fails on the null that any server without that command answers.
So that one question is answered here. The one for FT.SEARCH still goes to the server.
"""

import sys
from unittest import mock

import pytest

with mock.patch("redis_om.checks.has_redis_json", return_value=False):
    sys.exit(pytest.main(sys.argv[1:]))
