"""Build the folder of other people's data that JFLEX_DATA names, from its public sources.

    python benchmarks/fetch_data.py FOLDER [name ...]

Each file is compared with the copy that the manual's figures used. One that matches already is not
downloaded again. The exit status is 1 if any differs or could not be built.
"""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pooch
from data_recipes import Arrays, digest
from data_sources import LEFT_OUT, SOURCES, Fingerprints, Source, fingerprint
from PIL import Image

TOLERANCE = 0.01  # of a fingerprint, as a share of the array's norm


class Outcome(NamedTuple):
    matches: bool
    text: str


def download(url: str, sha256: str | None, scratch: Path) -> Path:
    downloader = pooch.HTTPDownloader(timeout=60)
    return Path(pooch.retrieve(url, sha256, path=scratch, downloader=downloader))


def build(source: Source, target: Path) -> None:
    """Nothing is written until every download has arrived and been prepared."""
    with tempfile.TemporaryDirectory() as scratch:
        if source.prepare is None:
            shutil.copyfile(download(source.urls[0], str(source.expected), Path(scratch)), target)
            return
        arrays = source.prepare(*(download(url, None, Path(scratch)) for url in source.urls))
    if not source.pictures:
        np.savez_compressed(target, **arrays)
        return
    target.mkdir(exist_ok=True)
    for name in source.pictures:
        Image.fromarray(arrays[name]).save(target / f"{name}.png")


def read(source: Source, target: Path) -> Arrays:
    if source.pictures:
        return {name: np.asarray(Image.open(target / f"{name}.png")) for name in source.pictures}
    with target.open("rb") as file:
        return dict(np.load(file))


def compare(source: Source, target: Path) -> Outcome:
    if isinstance(source.expected, dict):
        return compare_roughly(read(source, target), source.expected)
    found = digest(read(source, target)) if source.prepare else pooch.file_hash(str(target))
    if found == source.expected:
        return Outcome(True, "matches exactly")
    return Outcome(False, f"DIFFERS: its checksum is {found}")


def compare_roughly(arrays: Arrays, expected: Fingerprints) -> Outcome:
    far = []
    for name, (norm, *sums) in expected.items():
        gap = np.sqrt(np.mean(np.subtract(fingerprint(arrays[name])[1:], sums) ** 2)) / norm
        if not gap < TOLERANCE:  # so that NaN differs too
            far.append(f"{name} by about {gap:.1%}")
    if far:
        return Outcome(False, f"DIFFERS: {', '.join(far)}")
    return Outcome(True, f"matches to about {TOLERANCE:.0%} or better")


def examine(source: Source, target: Path) -> Outcome:
    """How what is in the folder now compares, even if it is absent or damaged."""
    if not target.exists():
        return Outcome(False, "absent")
    try:
        return compare(source, target)
    except Exception as error:  # each format's reader has errors of its own
        return Outcome(False, f"DIFFERS: it is unreadable or incomplete ({error!r})")


def fetch(source: Source, folder: Path) -> Outcome:
    target = folder / source.name
    if (outcome := examine(source, target)).matches:
        return outcome
    try:
        build(source, target)
    except Exception as error:  # whatever is wrong with one source, the others are still built
        return Outcome(False, f"COULD NOT BE BUILT: {type(error).__name__}: {error}")
    return examine(source, target)


def credit(source: Source, folder: Path) -> str:
    lines = (
        f"## {source.name}\n",
        f"- Credit: {source.credit}",
        f"- Licence: {source.licence}",
        f"- Changes: {source.changes}",
        f"- Against the copy behind jflex's figures: {examine(source, folder / source.name).text}",
        "- Downloaded from:",
        *(f"    - <{url}>" for url in source.urls),
    )
    return "\n".join(lines)


def write_credits(sources: Sequence[Source], folder: Path) -> None:
    """For all that is in the folder, from this run or an earlier one."""
    head = "# Credits\n\nThis is other people's data. Read its terms before you use or share it."
    entries = [credit(source, folder) for source in sources if (folder / source.name).exists()]
    (folder / "CREDITS.md").write_text("\n\n".join([head, *entries]) + "\n", encoding="utf-8")


def main(arguments: Sequence[str] | None = None, sources: Sequence[Source] = SOURCES) -> int:
    known = [source.name for source in sources]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)} (default: all)")
    options = parser.parse_args(arguments)
    if unknown := sorted(set(options.names) - set(known)):
        parser.error(f"there is no source for {', '.join(unknown)}. Choose from {', '.join(known)}")
    try:
        options.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder: {error}")

    pooch.get_logger().setLevel("WARNING")
    print("Against the copies that the published figures used:")
    matches = []
    for source in sources:
        if source.name in (options.names or known):
            outcome = fetch(source, options.folder)
            matches.append(outcome.matches)
            print(f"  {source.name:18}{outcome.text}", flush=True)
    write_credits(sources, options.folder)
    if not options.names:
        for name, reason in LEFT_OUT.items():
            print(f"Left out: {name}, since {reason}.")
    print(f"{sum(matches)} of {len(matches)} match. Set JFLEX_DATA={options.folder.resolve()}")
    return 0 if all(matches) else 1


if __name__ == "__main__":
    sys.exit(main())
