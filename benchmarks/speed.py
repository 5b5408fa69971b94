"""Race jflex against its peers, and against its own limits.

    python benchmarks/speed.py [section ...]

Run nothing else meanwhile. Each ratio compares runs that took turns in this one process.
"""

import os

for pinned in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.pop(pinned, None)  # the peers get every core and their best BLAS kernel

import contextlib
import functools
import logging
import sys
from collections.abc import Callable, Iterator
from typing import Any

import astra
import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from common import Standard, error_of, race, seconds, standard_problems, table
from peers import Peers, astra_projector

import jflex
from jflex import problems

Rows = Iterator[tuple[str, ...]]
PRECISIONS = ("float64", "float32")
FLSQR_I = jflex.FLSQR(hybrid="I")


def solver(problem: Standard, dtype: str, **options: Any) -> Callable[[], jflex.Solution]:
    E = problem.example
    options = {
        "prior": problem.prior,
        "lam": jflex.Discrepancy(E.noise_norm),
        "stop": None,
    } | options
    return functools.partial(jflex.solve, E.A, E.b.astype(dtype), **options)


def row(
    measure: str, ours: str, other: str, ratio: float, target: float, *, most: bool = False
) -> tuple[str, ...]:
    met = ratio <= target if most else ratio >= target
    goal = f"{'≤' if most else '≥'} {target:g}"
    return measure, ours, other, f"{ratio:.2f}", goal, "met" if met else "**missed**"


def ms(time: float) -> str:
    return f"{1e3 * time:.3g} ms" if time < 1 else f"{time:.2f} s"


def compiled_bytes(run: Any) -> int:
    memory = (
        jax.jit(lambda *args: run.func(*args, **run.keywords))
        .lower(*run.args)
        .compile()
        .memory_analysis()
    )
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def numpy(standard: list[Standard]) -> Rows:
    for problem in standard:
        for dtype in PRECISIONS:
            ours, peers = solver(problem, dtype, method=FLSQR_I), Peers(problem, dtype)
            errors = error_of(ours().x, problem.example.x_true), peers.error(peers.flsqr_i())
            times = race(ours, peers.flsqr_i, rounds=3)
            cells = [
                f"{ms(time)}, error {error:.4f}" for time, error in zip(times, errors, strict=True)
            ]
            target = 1.2 if problem.name == "CT" else 2
            yield row(
                f"100 steps of FLSQR-I against NumPy: {problem.name}, {dtype}",
                *cells,
                times[1] / times[0],
                target,
            )


def fastest(problem: Standard, dtype: str) -> tuple[str, Callable[[], jflex.Solution], Any]:
    """Our quickest way to the goal with `Discrepancy`, and the λ that it ends with."""
    entries = []
    for name, method in (("FLSQR", jflex.FLSQR()), ("MMGKS(memory=1)", jflex.MMGKS(memory=1))):
        long = solver(problem, dtype, method=method, x_true=problem.example.x_true, max_steps=60)()
        if (reached := np.asarray(long.history.error) <= problem.goal).any():
            run = solver(problem, dtype, method=method, max_steps=int(reached.argmax()) + 1)
            entries.append((race(run, rounds=3), name, run))
    return *min(entries)[1:], long.lam


def rivals(standard: list[Standard]) -> Rows:
    for problem in standard:
        for dtype in PRECISIONS:
            (name, ours, lam), peers = fastest(problem, dtype), Peers(problem, dtype)
            entrants = {
                "PyLops FISTA": (*peers.fista(float(lam) * 2.0 ** np.arange(2, -4, -1)), 3),
                "SPGL1": (*peers.spgl1(), 15),
            }
            time, *others = race(ours, *(run for run, _, _ in entrants.values()), rounds=3)
            error = error_of(ours().x, problem.example.x_true)
            cell = f"{ms(time)}, {ours().steps} steps of {name}, error {error:.4f}"
            for (peer, (run, steps, target)), other in zip(entrants.items(), others, strict=True):
                theirs = f"{ms(other)}, {steps} steps, error {peers.error(run()):.4f}"
                yield row(
                    f"To error {problem.goal} against {peer}: {problem.name}, {dtype}",
                    cell,
                    theirs,
                    other / time,
                    target,
                )


def projector(standard: list[Standard]) -> Rows:
    """ASTRA uses one core, so here jflex is held to one too."""
    E, fan = standard[2].example, {"source_distance": 800.0, "detector_distance": 280.0}
    cores, threads = os.sched_getaffinity(0), list(map(int, os.listdir("/proc/self/task")))
    for thread in threads:
        os.sched_setaffinity(thread, {min(cores)})
    for A in E.A, jflex.FanBeam(E.A.in_shape, 2 * E.A.angles, spacing=1.35, **fan):
        tomo, x = astra.OpTomo(astra_projector(A)), np.asarray(E.x_true, "f4")
        for name, ours, theirs, v in ("forward", A, tomo.FP, x), ("adjoint", A.H, tomo.BP, A(x)):
            pairs = (functools.partial(jax.jit(lambda A, v: A(v)), ours), v), (theirs, np.array(v))
            times = race(*(lambda f=f, v=v: [f(v) for _ in range(5)] for f, v in pairs))
            measure = f"`{type(A).__name__}` {name} against ASTRA, one core each"
            yield row(measure, *(ms(t / 5) for t in times), times[1] / times[0], 2)
    for thread in threads:
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(thread, cores)


def floor(standard: list[Standard]) -> Rows:
    """Gram-Schmidt reads U and V twice each, and x reads Z once. On average half is filled."""
    for problem in standard:
        for dtype in PRECISIONS:
            A, x = problem.example.A, problem.example.x_true.astype(dtype)
            T, m, n = problem.prior.transform, problem.example.b.size, x.size

            @jax.jit
            def products(A: jflex.Operator, s: jax.Array, T: Any = T) -> jax.Array:
                def both(_: int, s: jax.Array) -> jax.Array:
                    return T(A.adjoint(A(T.inverse(s / jnp.linalg.norm(s)))))

                return jax.lax.fori_loop(0, 100, both, s)

            stream, ones = np.ones((300, n), dtype), np.ones(n, dtype)  # as large as the bases
            runs = (
                solver(problem, dtype, method=FLSQR_I),
                functools.partial(products, A, x),
                functools.partial(stream.dot, ones),
            )
            ours, operator, read = race(*runs, rounds=3)
            bandwidth = stream.nbytes / read / 1e9
            least = operator / 100 + read * 50.5 * (2 * m + 3 * n) / stream.size
            other = f"{ms(least)}: products {ms(operator / 100)}, at {bandwidth:.0f} GB/s"
            yield row(
                f"A step against its floor: {problem.name}, {dtype}",
                ms(ours / 100),
                other,
                ours / 100 / least,
                1.5,
                most=True,
            )


class After(jflex.StoppingRule):
    steps: int

    def should_stop(self, context: jflex.StopContext) -> jax.Array:
        return context.step >= self.steps


def scaling(standard: list[Standard]) -> Rows:
    camera = standard[1]
    roomy, tight = race(
        *(solver(camera, "float32", stop=After(30), max_steps=k) for k in (500, 30)), rounds=9
    )
    yield row(
        "Stopping at step 30, `max_steps` 500 against 30",
        ms(roomy),
        ms(tight),
        roomy / tight,
        1.3,
        most=True,
    )

    small, large = (
        solver(camera._replace(example=problems.defocus(n)), "float32", max_steps=50)
        for n in (256, 810)
    )
    times, sizes = race(large, small, rounds=3), [compiled_bytes(run) for run in (large, small)]
    yield row(
        "Time, 810² against 256², 50 steps", *map(ms, times), times[0] / times[1], 13, most=True
    )
    yield row(
        "Memory, likewise",
        *(f"{size / 1e6:.0f} MB" for size in sizes),
        sizes[0] / sizes[1],
        13,
        most=True,
    )
    for steps in (100, 500):
        used, bases = (
            compiled_bytes(solver(camera, "float32", max_steps=steps)),
            3 * steps * 256**2 * 4,
        )
        yield row(
            f"Peak memory against the bases, {steps} steps",
            f"{used / 1e6:.0f} MB",
            f"{bases / 1e6:.0f} MB",
            used / bases,
            1.5,
            most=True,
        )


def batch(standard: list[Standard]) -> Rows:
    E = problems.defocus(64, radius=2)
    data = jnp.stack(
        [problems.add_noise(E.A(E.x_true), 0.01, seed=i)[0] for i in range(64)]
    ).astype("f4")
    rule, items = jflex.Discrepancy(E.noise_norm), list(data)
    one = jax.jit(
        lambda b: jflex.solve(E.A, b, prior=standard[1].prior, lam=rule, max_steps=30, stop=None).x
    )
    together, apart = race(
        functools.partial(jax.jit(jax.vmap(one)), data), lambda: [one(b) for b in items]
    )
    yield row(
        "64 problems of 64², 30 steps: `vmap` against a loop",
        ms(together),
        ms(apart),
        apart / together,
        1.5,
    )


def compiling(standard: list[Standard]) -> Rows:
    def first_call(**options: Any) -> float:
        times = []
        for _ in range(3):
            run = solver(standard[1], "float32", stop="auto", **options)
            jax.clear_caches()
            times.append(seconds(run))
        return float(np.median(times))

    default, short, long = first_call(lam=None), first_call(max_steps=50), first_call(max_steps=500)
    yield row(
        "First call at 256² with `lam=None`, in seconds", ms(default), "", default, 5, most=True
    )
    yield row(
        "First call, `max_steps` 500 against 50", ms(long), ms(short), long / short, 2, most=True
    )


def gradient(standard: list[Standard]) -> Rows:
    run = solver(standard[1], "float32")

    def loss(A: jflex.Blur, b: jax.Array) -> jax.Array:
        return jnp.sum(jflex.solve(A, b, **run.keywords).x ** 2)

    alone, both = (
        jax.jit(f).lower(*run.args).compile() for f in (loss, jax.value_and_grad(loss, (0, 1)))
    )
    times = race(*(functools.partial(f, *run.args) for f in (both, alone)))
    yield row(
        "Value and gradient in b and the PSF against the solve, 100 steps",
        *map(ms, times),
        times[0] / times[1],
        4,
        most=True,
    )
    used, bases = both.memory_analysis().temp_size_in_bytes, 300 * 256**2 * 4
    yield row(
        "Its memory against the bases",
        f"{used / 1e6:.0f} MB",
        f"{bases / 1e6:.0f} MB",
        used / bases,
        4,
        most=True,
    )


SECTIONS = {
    f.__name__: f for f in (numpy, rivals, projector, floor, scaling, batch, compiling, gradient)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown sections {sorted(unknown)}. Choose from {list(SECTIONS)}.")
    jax.config.update("jax_enable_x64", True)
    logging.getLogger("spgl1").setLevel(logging.ERROR)
    blas = {
        (pool.get("architecture"), pool["num_threads"])
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    }
    print(f"JAX {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores, BLAS {blas}")
    standard = standard_problems()
    rows = (line for name in sys.argv[1:] or SECTIONS for line in SECTIONS[name](standard))
    table(("measure", "jflex", "compared with", "ratio", "target", "verdict"), rows)
