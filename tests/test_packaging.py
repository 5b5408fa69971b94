"""An installed copy works away from the checkout."""

import re

import matplotlib.image
import pytest
from helpers import ROOT, run_python
from PIL import Image
from scipy import ndimage
from skimage import data


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_from_an_installed_copy(source, tmp_path):
    """A fresh environment has only what the package declares, so a missing dependency shows."""
    if source == "wheel":
        run_python("-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        package = next(tmp_path.glob("jflex-*.whl")).as_uri()
    elif (ROOT / ".git").exists():
        package = ROOT.as_uri().replace("file://", "git+file://localhost")  # pip 23 wants a host
    else:
        pytest.skip("this is not a git checkout")
    fresh = tmp_path / "fresh"
    run_python("-m", "venv", "--without-pip", fresh)

    def install(extra):
        run_python(
            *("-m", "pip", "--python", fresh, "install", "--quiet", "--no-compile"),
            f"jflex[{extra}] @ {package}",
        )

    def run(program, *arguments):
        return run_python(*arguments, program=fresh / "bin" / program, cwd=tmp_path, PYTHONPATH="")

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    install("cli")
    assert run("python", "-c", "import jflex; print(jflex.__file__)").startswith(str(fresh))
    assert list(fresh.glob("lib/*/site-packages/jflex/py.typed"))
    blurred = ndimage.uniform_filter(data.camera()[100:228, 200:328], (1, 9))
    Image.fromarray(blurred).save(tmp_path / "shaken.jpg", quality=95)
    assert "PSF estimated" in run(*re.search(r"^(jflex .*?) +#", readme, re.M)[1].split())
    assert Image.open(tmp_path / "shaken_sharp.jpg").size == blurred.shape

    install("demo")
    errors = re.search(r"error +(\S+) \(blurred: (\S+)\)", run("python", "-m", "jflex"))
    assert float(errors[1]) < 0.6 * float(errors[2])
    assert matplotlib.image.imread(tmp_path / "jflex-demo.png").std() > 0.1
    run("python", "-c", "\n".join(re.findall(r"^```python\n(.*?)^```", readme, re.S | re.M)))


def test_deblur_compiles_with_the_options_that_users_get():
    """The other tests switch off XLA's optimisations, and use double precision."""
    code = """
import numpy as np, jflex
example = jflex.problems.photograph(48)
A, b, scene = example.A, example.b, example.x_true
x, sharp = jflex.deblur(b, A.psf).x, A.crop(scene)
print(x.dtype, np.linalg.norm(x - sharp) / np.linalg.norm(b - sharp))
"""
    dtype, error = run_python("-c", code, XLA_FLAGS="").split()
    assert dtype == "float32" and float(error) < 0.7


def test_importing_changes_no_setting_and_loads_no_extra():
    code = """
import sys, jax
before = dict(jax.config.values)
import jflex, jflex.problems
print(before.items() <= jax.config.values.items(), {"matplotlib", "skimage"} & set(sys.modules))
"""
    assert run_python("-c", code).strip() == "True set()"
