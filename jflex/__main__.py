"""The demo: recover a sparse vector and deblur a photograph, with nothing to tune."""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jflex
from jflex import problems
from jflex.cli import main as command


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jflex", description=__doc__)
    parser.add_argument(
        "--output", type=Path, default=Path("jflex-demo.png"), help="the PNG to write"
    )
    output = parser.parse_args().output
    if not output.parent.is_dir():
        parser.error(f"--output: the folder {output.parent} does not exist. Create it first.")
    try:
        from jflex import plot

        example = problems.photograph()
    except ImportError as error:
        sys.exit(f"{error} The demo extra has all it needs: pip install '.[demo]' in a clone.")

    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((100, 400)), rng.permutation(400) < 10
    b = A @ x + 0.05 * rng.standard_normal(100)
    print("Flexible LSQR finds 10 nonzeros among 400, from 100 noisy measurements.")
    _shown(lambda: jflex.solve(A, b), x, "least squares", np.linalg.lstsq(A, b)[0])

    assert isinstance(example.A, jflex.Blur)
    psf, sharp = example.A.psf, example.A.crop(example.x_true)
    print("Deblurring a 256 x 256 frame of a larger scene: defocus of radius 4, 1% noise.")
    solution = _shown(lambda: jflex.deblur(example.b, psf), sharp, "blurred", example.b)

    images = {"original": sharp, "blurred": example.b, "restored": solution}
    plot.reconstructions(images, x_true=sharp).savefig(output, dpi=110)
    encoding = sys.stdout.encoding or "ascii"
    print(f"saved           {output}".encode(encoding, "backslashreplace").decode(encoding))


def _shown(
    solve: Callable[[], jflex.Solution], truth: Any, name: str, naive: Any
) -> jflex.Solution:
    """Solve twice, so as to time it once compiled, and print how it did beside a naive answer."""
    times = []
    for _ in range(2):
        start = time.perf_counter()
        solution = jax.block_until_ready(solve())
        times.append(time.perf_counter() - start)
    own, other = (np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in (solution.x, naive))
    print(f"relative error  {own:.4f} ({name}: {other:.4f})")
    print(f"lambda          {solution.lam:.3g}")
    print(f"steps           {solution.steps}")
    print(f"time            {times[1]:.2f} s ({times[0]:.1f} s with compilation)\n")
    return solution


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in (*command.COMMANDS, "--version"):  # as `jflex` does
        sys.exit(command.main())
    main()
