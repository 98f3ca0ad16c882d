"""The command shares a computer politely, unless told otherwise."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import os, sys
from spda_torch._cli import main
main(["info", "absent.tif"])
print(os.environ["OMP_WAIT_POLICY"], "torch" in sys.modules)
"""


@pytest.mark.parametrize("chosen", [None, "active"])
def test_the_wait_policy_is_set_before_torch_loads_unless_the_user_set_it(chosen):
    env = {key: value for key, value in os.environ.items() if key != "OMP_WAIT_POLICY"}
    env |= {"OMP_WAIT_POLICY": chosen} if chosen else {}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=env, capture_output=True, text=True)
    assert done.stdout.split() == [chosen or "passive", "False"]
