"""CURVE keys: one pair for the BS, and one that its front ends share."""

from pathlib import Path

import zmq.auth

from sdr_ra.errors import UserError, require
from sdr_ra.files import writable_folder

BS, FRONT_END = "bs", "front-end"


def make_keys(folder: Path) -> None:
    """Write NAME.key and NAME.key_secret for both ends."""
    writable_folder(folder)
    require(not any(folder.glob("*.key*")), f"{folder} already holds keys: choose another folder, or delete them first")
    for name in (BS, FRONT_END):
        (folder / f"{name}.key_secret").touch(mode=0o600)
        zmq.auth.create_certificates(folder, name)


def load_key(folder: Path, name: str, secret: bool) -> tuple[bytes, bytes | None]:
    """The public key, and the secret one if asked for."""
    path = folder / f"{name}.key{'_secret' if secret else ''}"
    try:
        return zmq.auth.load_certificate(path)
    except (OSError, ValueError) as error:
        raise UserError(
            f"cannot load {path}: make keys with `sdr-ra keys {folder}`, and copy them to this host"
        ) from error
