import importlib
import subprocess
import sys

import pytest

from gateway._released import MOVED


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_path_gives_the_same_module_as_the_new(old, new):
    module = importlib.import_module(old)
    assert module is importlib.import_module(new)
    assert module.__name__ == module.__spec__.name == new


def test_every_way_of_importing_works_in_a_new_process():
    program = """
import gateway.dashboard.advice, gateway.cluster.settings
from gateway import replies
from gateway.reports import figures
import gateway.history.reports.figures, gateway.monitoring.dashboard.advice, gateway.proxy.replies
assert gateway.dashboard.advice is gateway.monitoring.dashboard.advice
assert gateway.cluster.settings is gateway.config.cluster
assert (replies, figures) == (gateway.proxy.replies, gateway.history.reports.figures)
assert gateway.tally is gateway.proxy.tally and not hasattr(gateway, "nothing")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
