"""Where results go. A file appears whole or not at all, and never in an input's place."""

import contextlib
import dataclasses
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jflex.cli import formats
from jflex.cli.picture import Refusal


@dataclasses.dataclass
class Outputs:
    """The files of one run.

    Attributes:
        target: A file or a folder, as it was typed; or None to write beside each input.
    """

    target: str | None
    many: bool
    overwrite: bool
    inputs: list[Path]
    written: list[Path] = dataclasses.field(default_factory=list)

    def path_for(self, source: Path, tag: str, suffix: str | None = None) -> Path:
        """Beside the input, its name gains the tag. The suffix is the input's unless given."""
        stem, own = formats.split(source.name)
        suffix = own if suffix is None else suffix
        if self.target is None:
            return source.with_name(f"{stem}_{tag}{suffix}")
        path = Path(self.target)
        if self.many or self.target.endswith(("/", os.sep)) or path.is_dir():
            return path / (stem + suffix)
        return path

    @contextlib.contextmanager
    def creating(self, path: Path) -> Iterator[BinaryIO]:
        """A hidden file, which takes this name once all of it is on the disk."""
        self._require_free(path)
        part = path.with_name(f".jflex-{secrets.token_hex(6)}.part")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with part.open("xb") as file:
                if path.exists():
                    shutil.copymode(path, part)
                yield file
                file.flush()
                os.fsync(file.fileno())
            self._require_free(path)  # another program may have taken the name meanwhile
            part.replace(path)
            self.written.append(path)
        except OSError as error:
            raise Refusal(f"cannot be written to {path} ({error.strerror or error}).") from error
        finally:
            with contextlib.suppress(OSError):
                part.unlink()

    def _require_free(self, path: Path) -> None:
        def is_among(paths: list[Path]) -> bool:
            return path.exists() and any(one.exists() and path.samefile(one) for one in paths)

        if is_among(self.inputs):
            raise Refusal(f"would be written over the input {path}, so give another --output.")
        if is_among(self.written):
            raise Refusal(f"would be written over {path}, which this run made, so do it apart.")
        if path.exists() and not path.is_file():
            raise Refusal(f"cannot be written to {path}, which is not a file.")
        if os.path.lexists(path) and not self.overwrite:
            raise Refusal(f"would be written over {path}, so give --overwrite or another --output.")
