"""The public API is what its page says."""

import re
import subprocess
import sys
from pathlib import Path

import fieldbridge

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/python-api.md").read_text()


def test_example_moves_the_gripper():
    example = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
    output = subprocess.check_output([sys.executable, "-c", example], cwd=ROOT, text=True)
    assert output.startswith("100.0\n")
    assert "'position': 40.0" in output


def test_every_public_name_exists_and_is_documented():
    for name in fieldbridge.__all__:
        assert getattr(fieldbridge, name).__name__ == name
        assert re.search(rf"(`|## ){name}\b", PAGE)
