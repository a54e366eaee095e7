import json
import signal
from collections import Counter
from typing import NamedTuple

import pytest
import slow

from freshopt.cli.main import run

# A shell starts background jobs with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: run by `make test-slow`, and not by `make test`")


@pytest.hookimpl(tryfirst=True)  # before the option -m reads the marks
def pytest_collection_modifyitems(items):
    earlier = Counter()
    for item in items:
        name = getattr(item, "originalname", None)
        if name in slow.WHOLE or (name in slow.SWEEPS and earlier[item.path, name] % 5):
            item.add_marker(pytest.mark.slow)
        earlier[item.path, name] += 1


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Run the command in an empty folder: ``cli("solve", "--json").json``."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capfd.readouterr()
        status = run([str(argument) for argument in arguments])
        return Ran(status, *capfd.readouterr())

    return call
