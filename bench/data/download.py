"""Downloads that resume, and that never leave a wrong or a partial file under the final name."""

from __future__ import annotations

import http.client
import re
import time
import urllib.error
import urllib.request
from pathlib import Path
from ssl import SSLError

from tqdm import tqdm

BLOCK_BYTES = 1 << 16
PAUSES = (1, 2, 4, 8)  # seconds between attempts that bring nothing new
TIMEOUT = 60
PASSING_STATUSES = (408, 429, 500, 502, 503, 504)


class DataError(Exception):
    """A set cannot be made. The message says what to do."""


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _fetch_rest(url: str, partial: Path, version: Path, magic: bytes) -> None:
    """One attempt. `version` names what `partial` is the start of, so that two versions are never joined."""
    # Some hosts refuse urllib's own name.
    headers = {"User-Agent": "faiss-lod-bench"}
    if _size(partial) and _size(version):
        headers |= {"Range": f"bytes={_size(partial)}-", "If-Range": version.read_text(encoding="latin-1")}
    with urllib.request.urlopen(urllib.request.Request(url, headers=headers), timeout=TIMEOUT) as response:
        start, total, block = 0, response.length, response.read(len(magic))
        if response.status == http.client.PARTIAL_CONTENT:
            span = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
            if not span or int(span[1]) != _size(partial):
                partial.unlink(missing_ok=True)
                raise ConnectionError("the server sent another part than the one asked for")
            start, total = int(span[1]), int(span[2])
        elif not magic.startswith(block):
            raise DataError(f"{url} sent {block + response.read(60)!r}, which is not the file; try again later")
        elif total is None and not response.chunked:
            raise DataError(f"{url} does not tell its size, so a cut would go unseen; fetch it with another program")
        with (
            partial.open("ab" if start else "wb") as file,
            tqdm(desc=partial.stem, initial=start, total=total, unit="B", unit_scale=True, leave=False) as bar,
        ):
            if not start:
                tag = response.headers.get("ETag") or response.headers.get("Last-Modified", "")
                version.write_text(tag, encoding="latin-1")
            while block:
                bar.update(file.write(block))
                block = response.read1(BLOCK_BYTES)
    if _size(partial) < (total or len(magic)):
        raise ConnectionError(f"the connection was cut after {_size(partial):,} bytes")


def download(url: str, path: Path, magic: bytes) -> Path:
    """Fetches `url` unless `path` is there. `magic` is how the file starts, which an error page does not."""
    if path.exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, version = (path.with_name(f"{path.name}.{suffix}") for suffix in ("partial", "version"))
    failures, furthest = 0, _size(partial)
    while True:
        try:
            _fetch_rest(url, partial, version, magic)
            break
        except urllib.error.HTTPError as error:
            error.close()
            if error.code == http.client.REQUESTED_RANGE_NOT_SATISFIABLE:
                partial.unlink(missing_ok=True)
            elif error.code not in PASSING_STATUSES:
                raise DataError(f"{url} answered {error.code} {error.reason}; fetch it by hand as {path}") from None
            reason = str(error)
        except (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError, SSLError) as error:
            reason = str(error)
        if _size(partial) > furthest:
            failures, furthest = 0, _size(partial)
        if failures == len(PAUSES):
            raise DataError(f"could not download {url}: {reason}; run again to resume, or fetch it by hand as {path}")
        time.sleep(PAUSES[failures])
        failures += 1
    version.unlink()
    return partial.replace(path)
