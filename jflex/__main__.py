"""The demo: deblur a photograph with λ chosen automatically, and save a picture of it."""

import argparse
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jflex
from jflex import problems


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

        example = problems.defocus()
    except ImportError as error:
        sys.exit(f"{error} The demo extra has all it needs: pip install '.[demo]' in a clone.")

    def timed_solve() -> tuple[jflex.Solution, float]:
        start = time.perf_counter()
        solution = jax.block_until_ready(jflex.solve(example.A, example.b, prior=jflex.TV()))
        return solution, time.perf_counter() - start

    def error_of(x: jax.Array) -> float:
        return float(np.linalg.norm(x - example.x_true) / np.linalg.norm(example.x_true))

    _, first = timed_solve()
    solution, warm = timed_solve()
    images = {"original": example.x_true, "blurred": example.b, "restored": solution}
    plot.reconstructions(images, x_true=example.x_true).savefig(output, dpi=110)

    print("Deblurring a 256 x 256 photograph: defocus of radius 4, 1% noise, total variation.")
    print(f"relative error  {error_of(solution.x):.4f} (blurred: {error_of(example.b):.4f})")
    print(f"lambda          {solution.lam:.3g}")
    print(f"steps           {solution.steps}")
    print(f"time            {warm:.2f} s ({first:.1f} s with compilation)")
    print(f"saved           {output}")


if __name__ == "__main__":
    main()
