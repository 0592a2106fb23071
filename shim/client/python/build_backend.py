"""Builds the Python client for pip. It needs no build tool, so installing needs no package index.

Run from the root of the repository, `python3 shim/client/python/build_backend.py FOLDER` puts a
wheel in FOLDER.
"""

from __future__ import annotations

import base64
import hashlib
import io
import re
import sys
import tarfile
import zipfile
from pathlib import Path

SOURCE = Path("shim/client/python")


def _version() -> str:
    return str(re.findall(r"project\(brood VERSION (\S+)", Path("CMakeLists.txt").read_text())[0])


def _metadata() -> bytes:
    return (
        "Metadata-Version: 2.1\n"
        "Name: brood-client\n"
        f"Version: {_version()}\n"
        "Summary: Runs programs and Python functions in Brood sandboxes\n"
        "License: Apache-2.0\n"
        "Requires-Python: >=3.9\n"
        "Classifier: Operating System :: POSIX :: Linux\n"
        "Classifier: Typing :: Typed\n"
    ).encode()


def _package_files() -> list[Path]:
    return [*sorted(SOURCE.glob("brood/*.py")), SOURCE / "brood/py.typed"]


def build_wheel(
    wheel_directory: str, config_settings: object = None, metadata_directory: object = None
) -> str:
    stem = f"brood_client-{_version()}"
    info = f"{stem}.dist-info"
    files = {str(path.relative_to(SOURCE)): path.read_bytes() for path in _package_files()}
    files[f"{info}/METADATA"] = _metadata()
    files[f"{info}/LICENSE"] = Path("LICENSE").read_bytes()
    files[f"{info}/WHEEL"] = (
        b"Wheel-Version: 1.0\nGenerator: brood\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    )
    record = ""
    for name, content in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=")
        record += f"{name},sha256={digest.decode()},{len(content)}\n"
    files[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()

    path = Path(wheel_directory, f"{stem}-py3-none-any.whl")
    with zipfile.ZipFile(path, "w") as wheel:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)  # with a fixed date, so that builds are reproducible
            entry.external_attr = 0o100644 << 16
            wheel.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return path.name


def build_sdist(sdist_directory: str, config_settings: object = None) -> str:
    stem = f"brood_client-{_version()}"
    needed = ["pyproject.toml", "CMakeLists.txt", "LICENSE", SOURCE / "build_backend.py"]
    files = {str(path): Path(str(path)).read_bytes() for path in [*needed, *_package_files()]}
    files["PKG-INFO"] = _metadata()
    with tarfile.open(Path(sdist_directory, f"{stem}.tar.gz"), "w:gz") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(f"{stem}/{name}")
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return f"{stem}.tar.gz"


if __name__ == "__main__":
    print(Path(sys.argv[1], build_wheel(sys.argv[1])))
