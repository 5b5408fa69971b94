"""The command rewords the library's advice, in terms of its own flags."""

import ast

import pytest
from helpers import ROOT

from jflex.cli import report


@pytest.fixture(scope="module")
def sentences():
    files = (path for path in (ROOT / "jflex").rglob("*.py") if "cli" not in path.parts[-3:])
    nodes = (node for path in files for node in ast.walk(ast.parse(path.read_bytes())))
    return [node.value for node in nodes if isinstance(getattr(node, "value", None), str)]


@pytest.mark.parametrize("phrase", report._FLAGS)
def test_each_phrase_that_it_replaces_is_still_in_the_library(phrase, sentences):
    assert any(phrase in sentence for sentence in sentences)
