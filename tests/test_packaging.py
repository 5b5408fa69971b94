"""An installed copy works away from the checkout."""

import re

import matplotlib.image
import pytest
from helpers import ROOT, run_python


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_from_an_installed_copy(source, tmp_path):
    if source == "wheel":
        run_python("-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("jflex-*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    site = tmp_path / "site"
    run_python("-m", "pip", "install", "--no-deps", "--target", site, package)

    def run(*arguments):
        return run_python(*arguments, cwd=tmp_path, PYTHONPATH=str(site))

    assert run("-c", "import jflex; print(jflex.__file__)").startswith(str(site))
    assert (site / "jflex" / "py.typed").exists()
    assert (site / "jflex" / "priors" / "experts.npz").exists()
    restored, blurred = map(
        float, re.search(r"error +(\S+) \(blurred: (\S+)\)", run("-m", "jflex")).groups()
    )
    assert restored < 0.6 * blurred
    assert matplotlib.image.imread(tmp_path / "jflex-demo.png").std() > 0.1


def test_importing_changes_no_setting_and_loads_no_extra():
    code = """
import sys, jax
before = dict(jax.config.values)
import jflex, jflex.problems
print(before.items() <= jax.config.values.items(), {"matplotlib", "skimage"} & set(sys.modules))
"""
    assert run_python("-c", code).strip() == "True set()"
