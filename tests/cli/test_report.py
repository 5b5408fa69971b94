"""The command words the library's findings in terms of its own flags."""

import pickle
import re

import numpy as np
import pytest
from helpers import ROOT

import jflex
from jflex.cli import report


def test_each_finding_has_a_cure_and_each_cure_a_finding():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "jflex").rglob("*.py"))
    assert set(re.findall(r'Finding\.of\(\s*"([\w-]+)"', source)) == set(report.CURES)


def test_each_front_end_gets_its_own_cure():
    with pytest.raises(ValueError, match="srgb=True") as caught:
        jflex.deblur(np.full((16, 16), 200.0), np.ones((3, 3)), srgb=True)
    line = report.in_flags(pickle.loads(pickle.dumps(caught.value)))
    assert "reaches 200" in line and "--no-srgb" in line and "srgb=True" not in line
