"""The demo: deblur a photograph with nothing to tune, and save a picture of it."""

import argparse
import sys
import time
from pathlib import Path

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

    assert isinstance(example.A, jflex.Blur)
    psf, sharp = example.A.psf, example.A.crop(example.x_true)

    def timed_solve() -> tuple[jflex.Solution, float]:
        start = time.perf_counter()
        solution = jax.block_until_ready(jflex.deblur(example.b, psf))
        return solution, time.perf_counter() - start

    def error_of(x: jax.Array) -> float:
        return float(np.linalg.norm(x - sharp) / np.linalg.norm(sharp))

    _, first = timed_solve()
    solution, warm = timed_solve()
    images = {"original": sharp, "blurred": example.b, "restored": solution}
    plot.reconstructions(images, x_true=sharp).savefig(output, dpi=110)

    print("Deblurring a 256 x 256 frame of a larger scene: defocus of radius 4, 1% noise.")
    print(f"relative error  {error_of(solution.x):.4f} (blurred: {error_of(example.b):.4f})")
    print(f"lambda          {solution.lam:.3g}")
    print(f"steps           {solution.steps}")
    print(f"time            {warm:.2f} s ({first:.1f} s with compilation)")
    encoding = sys.stdout.encoding or "ascii"
    print(f"saved           {output}".encode(encoding, "backslashreplace").decode(encoding))


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in command.COMMANDS:  # for when `jflex` is not on the path
        sys.exit(command.main())
    main()
