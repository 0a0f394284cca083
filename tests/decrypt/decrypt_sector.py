#!/usr/bin/env python3
"""Decrypts one data sector of an `mds` shard, by docs/format.md and with none of flexfs's code."""

import io
import math
import re
import struct
import sys
from contextlib import suppress
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDF


class Postcard(io.BytesIO):
    def number(self) -> int:
        (byte,) = struct.unpack("B", self.read(1))
        return int(byte if byte < 128 else byte - 128 + (self.number() << 7))

    def numbers(self, count: int) -> list[int]:
        return [self.number() for _ in range(count)]

    def string(self) -> bytes:
        return self.read(self.number())


def frame_body(frame: bytes, magic: bytes) -> bytes:
    if not frame.startswith(magic):
        raise ValueError(f"not a {magic.decode()} frame")
    return frame[12 : 12 + int.from_bytes(frame[8:12], "little")]


class Pool:
    def __init__(self, root: bytes, secret: bytes) -> None:
        body = frame_body(root, b"FLEXROOT")
        if b"\x0aencryption" not in body:  # the feature's name, after its length
            raise ValueError("the pool is not encrypted")
        length = int.from_bytes(body[-4:], "little")
        outline, envelope = Postcard(body[:length]), body[length:-4]
        self.uuid = outline.string()
        outline.numbers(7)  # recoveries, lineage, epoch, serial, mark
        outline.string(), outline.numbers(2)  # the roster's code, tolerance, spare_sectors
        for _ in range(outline.number()):  # members
            outline.numbers(2), outline.string(), outline.numbers(2)
        outline.read(13)  # checkpoint
        features = [outline.string() for _ in range(outline.number())]
        if b"incremental-checkpoints" in features:
            outline.number()  # an empty list of increments
        self.cipher = AESGCM if outline.number() == 0 else ChaCha20Poly1305
        outline.number()  # last_id
        self.key = self.unlock(outline, secret.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n"))
        text, batch, nonce, tag = struct.unpack(f"{len(envelope) - 40}s12s12s16s", envelope)
        self.open("root", batch, nonce, text + tag, body[:length])

    def unlock(self, slots: Postcard, secret: bytes) -> bytes:
        recovery = secret.upper().translate(bytes.maketrans(b"OIL", b"011"), b" \t\r\n-")
        for _ in range(slots.number()):
            _id, _added, kind, memory, passes, lanes = slots.numbers(6)
            salt, wrapped = slots.read(16), slots.read(32 + 16)
            if memory > 1 << 20 or passes > 16 or lanes > 16:
                continue
            kdf = Argon2id(salt=salt, length=32, iterations=passes, lanes=lanes, memory_cost=memory)
            cipher = self.cipher(kdf.derive(recovery if kind == 3 else secret))
            with suppress(InvalidTag):
                return cipher.decrypt(bytes(12), wrapped, self.uuid)
        raise ValueError("wrong key: it opens no slot")

    def open(self, purpose: str, context: bytes, nonce: bytes, sealed: bytes, aad: bytes) -> bytes:
        info = context.ljust(24, b"\0") + purpose.encode()
        key = HKDF(SHA256(), length=32, salt=self.uuid, info=info).derive(self.key)
        with suppress(InvalidTag):
            return self.cipher(key).decrypt(nonce, sealed, aad)
        raise ValueError(f"the {purpose} tag does not verify")


def open_pool(disk: Path, secret: bytes) -> Pool:
    errors = []
    for name in ("root.0", "root.1"):
        try:
            return Pool((disk / "flexfs" / name).read_bytes(), secret)
        except (OSError, ValueError, struct.error) as error:
            errors.append(f"{name}: {error}")
    raise ValueError("; ".join(errors))


def decrypt_sector(pool: Pool, shard: Path, m: int) -> bytes:
    with shard.open("rb") as file:
        head = Postcard(frame_body(file.read(4096), b"FLEXSHRD"))
        file.seek(max(m, 0) * 4096)
        sector = file.read(4096)
    segment, salt, _span, _offset = head.numbers(4)
    code, slices, column = head.string().decode(), head.number(), head.number()
    if not (spec := re.fullmatch(r"mds:n=\d+,k=([1-9]\d*(?:/[1-9]\d*)*)( split)?", code)):
        raise ValueError(f"the code `{code}` is not supported")
    if m < 1 or len(sector) < 4096:
        raise ValueError(f"the shard's stripes have no sector {m}")
    # The data cells are the top layer's rows in the first k columns.
    ks = [int(k) for k in spec[1].split("/")]
    top_rows, all_rows = math.lcm(*ks) // ks[0], math.lcm(*ks) // ks[-1]
    stripe, place = divmod(m - 1, (top_rows if spec[2] else all_rows) * slices)
    if column >= ks[0] or place >= top_rows * slices or ".k" in shard.name:
        raise ValueError(f"sector {m} is a parity sector")
    d = (stripe * ks[0] + column) * top_rows * slices + place
    context, nonce = struct.pack("<QQ", segment, salt), struct.pack("<QI", d, 0)
    return pool.open("data", context, nonce, sector[:4088], b"")


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit("usage: decrypt_sector.py KEY_FILE DISK SHARD_FILE SECTOR_NUMBER")
    try:
        pool = open_pool(Path(sys.argv[2]), Path(sys.argv[1]).read_bytes())
        sys.stdout.buffer.write(decrypt_sector(pool, Path(sys.argv[3]), int(sys.argv[4])))
    except (OSError, ValueError, struct.error) as error:
        sys.exit(f"decrypt_sector.py: {error}")
