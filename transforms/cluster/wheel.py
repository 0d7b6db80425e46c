"""Packs the installed package as a wheel, so that workers run the very code that built the job."""

import base64
import hashlib
import zipfile
from importlib import import_module, metadata
from pathlib import Path

_FOLDERS = ("charts", "transforms", "pipeline")
_WHEEL = b"Wheel-Version: 1.0\nGenerator: stagewatch\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def build_wheel(folder: Path) -> Path:
    """Needs no checkout, no build tool and no network."""
    installed = metadata.distribution("stagewatch")
    name = f"stagewatch-{installed.version}"
    files = {}
    for part in _FOLDERS:
        root = Path(import_module(f"stagewatch.{part}").__path__[0])
        for file in sorted(root.rglob("*")):
            if file.is_file() and "__pycache__" not in file.parts:
                files[f"stagewatch/{part}/{file.relative_to(root).as_posix()}"] = file.read_bytes()
    about = [f"{key}: {installed.metadata[key]}" for key in ("Metadata-Version", "Name", "Version")]
    about += [
        f"Requires-Dist: {requirement}" for requirement in installed.requires or () if "extra ==" not in requirement
    ]
    files[f"{name}.dist-info/METADATA"] = "\n".join([*about, ""]).encode()
    files[f"{name}.dist-info/WHEEL"] = _WHEEL
    record = [f"{path},sha256={_digest(data)},{len(data)}" for path, data in files.items()]
    files[f"{name}.dist-info/RECORD"] = "\n".join([*record, f"{name}.dist-info/RECORD,,", ""]).encode()
    wheel = folder / f"{name}-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, data in files.items():
            archive.writestr(path, data)
    return wheel


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
