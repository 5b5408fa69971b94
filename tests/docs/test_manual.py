"""Every notebook, and every Python block of the README and the manual, runs."""

import os
import re

import nbclient
import nbformat
import pytest
from helpers import QUICKLY, ROOT, data_file, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_blocks(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join([*blocks(page), "print('reached the end')"]), encoding="utf-8")
    assert "reached the end" in run_python(script, cwd=tmp_path, **QUICKLY)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def execute(path, **environment):
    notebook = nbformat.read(path, 4)
    client = nbclient.NotebookClient(notebook, timeout=900)
    client.execute(
        env=os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"} | environment
    )
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path):
    outputs = execute(path, JFLEX_SMALL="1", **QUICKLY)
    assert any("image/jpeg" in output.get("data", {}) for output in outputs)
    assert not any(re.search(r"\bnan\b", output.get("text", "")) for output in outputs)


@pytest.mark.slow
def test_the_scan_notebook_reads_a_real_file():
    outputs = execute(
        ROOT / "notebooks" / "measured_scan.ipynb", JFLEX_SCAN=str(data_file("tooth.h5"))
    )
    printed = "".join(output.get("text", "") for output in outputs)
    assert float(re.search(r"TV: from 31 angles.* ([\d.]+)%", printed)[1]) < 2


@pytest.mark.slow
def test_the_sparse_notebook_reads_measured_data():
    folder, _ = data_file("seismic.npz").parent, data_file("relaxation.npz")
    path = ROOT / "notebooks" / "sparse_signals.ipynb"
    outputs = execute(path, JFLEX_DATA=str(folder), JFLEX_SMALL="1", **QUICKLY)
    printed = "".join(output.get("text", "") for output in outputs)
    distances = re.findall(r"(?:bunter|sandstone):.* (\S+) from nnls", printed)
    assert len(distances) == 4 and max(map(float, distances)) < 1e-6


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_executed_and_small(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells) and path.stat().st_size < 400_000
    assert not any(output.get("name") == "stderr" for cell in cells for output in cell.outputs)
