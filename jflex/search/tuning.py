"""Every tuned number of the search for λ, with the reason that it exists.

They were set on seeds 1 to 6 of benchmarks/automatic.py, and on flawed photographs. A score is the
log of an error, so a change of 0.01 in it is one of 1%. An octave is a factor of 2 in λ.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    # Which data are held out.
    parts: int = 10  # with fewer a trial is unlike the solve; with more its score is mostly chance
    enough: int = 200  # more parts take their turn until so many data have been held out
    run: int = 5  # samples of a signal: more than share their noise, and fewer than A reaches over
    bands: tuple[int, int] = 3, 32  # a picture's: their width, for the same reason, and period

    # How they choose λ. A datum's neighbours predict it even when each is fitted exactly, so too
    # small a λ harms x more than it shows. The score therefore rises by `price` times each fall in
    # the log of the training error.
    price: float = 0.055
    white: float = -0.08  # the correlation that white noise leaves in residuals at the best λ
    of_bands: float = 0.15  # their share of the score: they show x's own errors, but are fewer
    in_bands: float = 0.11  # the price there, as they gain a little from shared noise too
    toll: float = 10.0  # times the correlation of residuals, for each rise in Ψx's log spread
    growth: float = 0.2  # the power of ‖Ψx‖₂ in that spread, as ringing may grow and not spread
    reach: float = 5  # the most octaves that the toll adds, as a misfit is correlated too
    strict_price: float = 0.65  # finds a curve's corner, as fitting signal lowers both errors alike
    doubt: float = 0.15  # standard errors that an octave must gain, as few data give lucky dips
    # A ray shows the contrast that a prior takes from a region, but hardly the noise that it
    # leaves. In a slice that matters little; in a volume λ is raised by this factor.
    for_scanned_volumes: float = 2.0
    # Shared noise is partly predicted, so its variance seems less than it is. That is raised by
    # this many octaves for each unit of correlation between neighbours, up to half the `reach`.
    for_a_denoiser: float = 6.0
    coarser: float = 1.5  # if binning b raises its detail so much, more than white noise is there

    # How much work that is worth.
    probe: int = -7  # the level of a trial's first step: low enough that it shows the noise
    pace: int = 3  # the least steps in a stage, and the most octaves between two
    settled: float = 0.6  # a stage ends once `pace` more steps would add this share of its move
    gap: float = 1 / 8  # it also waits for this `Iterate.gap`, as small coefficients barely move
    patience: int = 3  # each reason to think x slow multiplies the wait by this
    overfitted: float = 20  # a training error so far below the choice's can only fit noise
    # λ is known to about an octave, so the solve stops once a step moves x by this share of what
    # an octave did. That tolerance stays within these limits, for speed and for accuracy.
    negligible: float = 0.05
    tolerances: tuple[float, float] = 2e-4, 5e-3

    # The trials of the paper's hybrids, whose error does not fall steadily. One goes on for this
    # many times the steps of its best, and this many more.
    overrun: tuple[float, int] = 1.5, 11
    fitted: float = 1e-3  # a training error so far below the validation error leaves nothing to fit
    discrepancy: float = 0.95  # times the noise is aimed at, as that principle smooths too much
    offset: float = 0.1  # if a constant x leaves less of b, the steps would be spent on finding it

    # When the minimiser's lead over the hybrid counts. Spreading a spike out sets it ringing, which
    # adds a third or more to the ℓ1 norm, where a compact object rings only at its edges.
    sparser: float = 0.25
    apart: float = 1 / 3  # their relative distance, as spikes that are spread lose most energy
    visible: float = 0.5  # A's gain on their difference over that on x: 1 if A is random


TUNING = Tuning()
