"""Opening one file, local or remote, and saying why it cannot be read."""

from __future__ import annotations

import json
import locale
import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import rasterio
from rasterio.session import DummySession

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._gdal import UnreadableError, forget_remote_files
from xr_nllrtc._messages import option, phrase, warn
from xr_nllrtc._sources.options import ReadOptions, matches_any
from xr_nllrtc._sources.warping import FileBand, Window, read_window

ARCHIVES = {".zip": "/vsizip/", ".tar": "/vsitar/", ".tar.gz": "/vsitar/", ".tgz": "/vsitar/"}
_REMOTE_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_MAX_RETRY": "4",
    "GDAL_HTTP_RETRY_DELAY": "0.5",
}
# GDAL tells only in words that a server, and not a file, is at fault.
_SERVER_FAULT = re.compile(
    r"HTTP (response|error) code[^:]*: (?!404|410)|curl|denied|credentials", re.IGNORECASE
)
_DELAYS = (0.5, 1.0)  # seconds, before the repeats of a read that no run will repeat
_SALVAGED_SIDE = 256
_LONGEST_REASON = 120
_SHORTEST_SECRET = 6

Result = TypeVar("Result")


@dataclass(frozen=True)
class FileReader:
    """Reads the rasters of one cube, on any worker. It holds no open file."""

    patch_url: Callable[[str], str] | None = None
    skipped: bool | tuple[str, ...] = False
    # Worded where the cube is opened, since a worker cannot know if the user is at a shell.
    skip_advice: str = "{}"
    signing_option: str = ""

    @classmethod
    def of(cls, options: ReadOptions) -> FileReader:
        skip = phrase("open the cube with skip_unreadable=[{!r}]", 'add --skip-unreadable "{}"')
        return cls(options.patch_url, options.skip_unreadable, skip, option("patch_url"))

    def read(self, bands: Sequence[FileBand], window: Window, encoding: Encoding) -> np.ndarray:
        """Some bands of one file on a window, with the encoding's blank where they have no value."""
        name = bands[0].name
        if not (self.skipped is True or self._names(name)):
            return self._read(bands, window, encoding)

        def salvage(part: Window) -> np.ndarray:
            try:
                return self._read(bands, part, encoding)
            except UnreadableError as error:
                if not self.skips(name, error):
                    raise
            if max(part.shape) > _SALVAGED_SIDE:
                return part.by_squares(_SALVAGED_SIDE, salvage)
            warn(f"{_without_query(bands[0].address)} cannot be read, in whole or in part. That is a gap.")
            return part.blank(len(bands), encoding)

        # Whole squares are lost or kept, so that a pixel does not depend on the window that it is read in.
        squares = window.rounded(_SALVAGED_SIDE)
        return salvage(squares)[:, *window.within(squares)]

    def skips(self, name: str, error: UnreadableError) -> bool:
        """Whether the user has allowed this failure of a file or an item to be a gap."""
        return self._names(name) or (self.skipped is True and not error.may_pass)

    def _names(self, name: str) -> bool:
        return not isinstance(self.skipped, bool) and matches_any(name, self.skipped)

    def read_open(
        self, file: rasterio.DatasetReader, bands: Sequence[FileBand], window: Window, encoding: Encoding
    ) -> np.ndarray:
        return read_window(file, bands, window, encoding)

    def _read(self, bands: Sequence[FileBand], window: Window, encoding: Encoding) -> np.ndarray:
        address, name = bands[0].address, bands[0].name
        advice = f"If it is lost for good, {self.skip_advice.format(name)}."
        return self.use(address, lambda file: self.read_open(file, bands, window, encoding), advice)

    def use(self, address: str, task: Callable[[rasterio.DatasetReader], Result], advice: str) -> Result:
        """Sign an address, open it, and do a task with the file. If that is refused, sign it once more."""
        try:
            return self._use_once(address, task, advice)
        except UnreadableError as error:
            if not (self.patch_url and error.may_pass):
                raise
            failure = error
        # A token can run out as it is used. And signers leave alone an address that has one, however old.
        with suppress(UnreadableError):
            return self._use_once(address.partition("?")[0], task, advice)
        raise failure

    def _use_once(
        self, address: str, task: Callable[[rasterio.DatasetReader], Result], advice: str
    ) -> Result:
        try:
            signed = self.patch_url(address) if self.patch_url else address
        except Exception as error:
            reason = _without_query(f"{type(error).__name__}: {error}")[:_LONGEST_REASON]
            failure = UnreadableError(
                f"{self.signing_option} failed on {_without_query(address)} ({reason})."
            )
            failure.may_pass = True
        else:
            if not isinstance(signed, str | os.PathLike):
                raise TypeError(
                    f"{self.signing_option} must return an address, and gave a {type(signed).__name__}."
                )
            path = _gdal_path(os.fspath(signed))
            is_remote = "://" in path or path.startswith(("/vsis3", "/vsigs", "/vsiaz"))
            settings = {
                key: os.environ.get(key, value) for key, value in _REMOTE_OPTIONS.items() if is_remote
            }
            try:
                # Where AWS keys are set, rasterio would spend 40 ms on a boto3 session for each read.
                with rasterio.Env(session=DummySession(), **settings), rasterio.open(path) as file:
                    return task(file)
            except (rasterio.errors.RasterioError, rasterio.errors.RasterioIOError) as error:
                failure = self._explain(address, os.fspath(signed), str(error.__cause__ or error), advice)
            if is_remote:
                forget_remote_files(path if path.startswith("/vsi") else None)
        raise failure  # out here, so that GDAL's own error, which holds the token, is not attached to it

    def use_patiently(
        self, address: str, task: Callable[[rasterio.DatasetReader], Result], advice: str
    ) -> Result:
        """As `use`, for a read while the cube is opened."""
        for delay in _DELAYS if "://" in address else ():
            try:
                return self.use(address, task, advice)
            except UnreadableError:
                time.sleep(delay)
        return self.use(address, task, advice)

    def _explain(self, address: str, signed: str, reason: str, advice: str) -> UnreadableError:
        plain = _without_query(address)
        name = plain.rpartition("/")[2]
        reason = _without_query(reason.replace(signed, name)).replace(plain, name)
        may_pass = "://" in signed and bool(_SERVER_FAULT.search(reason.replace("/vsicurl/", "")))
        for secret in set(re.split("[/?&=@:]", signed)) - set(re.split("[/?&=@:]", plain)):
            reason = reason.replace(secret, "...") if len(secret) >= _SHORTEST_SECRET else reason
        hint = ""
        if "?" in address and not self.patch_url:
            hint = (
                "Its token may have expired: sign the items again, or as they are read with "
                f"{self.signing_option}. "
            )
        elif ".blob.core.windows.net" in signed and "?" not in signed:
            hint = f"The Planetary Computer's addresses must be signed, with {self.signing_option}. "
        elif signed.startswith("s3://eodata"):
            hint = "Set your Copernicus Data Space keys, AWS_S3_ENDPOINT and AWS_VIRTUAL_HOSTING=FALSE. "
        elif signed.startswith("s3://"):
            hint = "Set AWS_NO_SIGN_REQUEST=YES for an open bucket, or else your keys and AWS_REQUEST_PAYER. "
        error = UnreadableError(
            f"{plain} cannot be read ({reason[:_LONGEST_REASON].rstrip('.')}). {hint}{advice}"
        )
        error.may_pass = may_pass
        return error


def _without_query(text: str) -> str:
    """Less what an address may hold of a token or a password."""
    return re.sub(r"(?<=://)[^/\s]*@|\?[^\s'\"]*", "", text)


def _gdal_path(address: str) -> str:
    """GDAL's name for a file, which may lie inside an archive. Rasterio seeks no AWS keys for it."""
    if address.startswith(("http://", "https://")):
        return f"/vsicurl/{address}"
    if address.startswith("s3://") and "AWS_ACCESS_KEY_ID" in os.environ:
        return f"/vsis3/{address.removeprefix('s3://')}"
    text = Path(address).as_posix()
    for suffix, prefix in ARCHIVES.items():
        for match in re.finditer(re.escape(suffix) + "(?=/)", text, re.IGNORECASE):
            if Path(text[: match.end()]).is_file():
                return prefix + text
    return address


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else a Windows code page."""
    raw = path.read_bytes()
    for encoding in (json.detect_encoding(raw), locale.getencoding(), "cp1252"):
        try:
            text = raw.decode(encoding)
            break
        except UnicodeDecodeError:
            continue
    else:
        text = raw.decode("latin-1")
    # Files that were joined end to end keep a mark each, and DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a\0")
