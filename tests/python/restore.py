"""Restores a snapshot by docs/formats.md, with none of the Rust code and no running service.

Usage: restore.py PROTO_FOLDER RECOVERY_KEY STORAGE_FOLDER NAME SNAPSHOT_ID OUT

The storage folder is that of a server with SQLite and local objects. This reader checks every chunk
and piece, but no signature, and makes no use of parity or of second copies.
"""

import base64
import functools
import importlib
import os
import sqlite3
import sys
import tempfile
from pathlib import Path

import zstandard
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from grpc_tools import protoc

ROW, PACK_HEADER = 36, 18


def stubs(proto):
    with tempfile.TemporaryDirectory() as out:
        files = [str(path) for path in Path(proto).glob("holdproof/v1/*.proto")]
        assert protoc.main(["protoc", f"-I{proto}", f"--python_out={out}", *files]) == 0
        sys.path.insert(0, out)
        return [importlib.import_module(f"holdproof.v1.{n}_pb2") for n in ["stored", "collection"]]


def derive(context, material):
    return blake3(material, derive_key_context=f"holdproof v1 {context}").digest()


def unseal(key, sealed, associated=None):
    return AESGCM(key).decrypt(sealed[-12:], sealed[:-12], associated)


def expand(frame):
    return zstandard.ZstdDecompressor().decompress(frame)


def read_seed(path):
    text = "".join(Path(path).read_text().split()).removeprefix("holdproof-recovery-key-v1:")
    line = base64.urlsafe_b64decode(text + "==")
    assert blake3(line[:-4]).digest(4) == line[-4:]
    return line[:-4]


class Collection:
    def __init__(self, seed, storage, name):
        self.seed, self.storage = seed, Path(storage)
        self.db = sqlite3.connect(f"file:{self.storage / 'storage.db'}?mode=ro", uri=True)
        first, member = self.find(name)
        secret = derive("file secret", seed + first)
        self.keys = {sort: derive(f"{sort} ids", secret) for sort in ["content", "node"]}
        self.head = pb.Head.FromString(expand(self.content(first, member.head)))
        self.volumes = [first, *(pin.id for pin in self.head.volumes)]
        self.places = {}
        for stripe in self.head.indexes:
            index = pb.Index.FromString(expand(self.content(self.volumes[stripe.volume], stripe)))
            for indexed in index.stripes:
                self.note_places(indexed)

    def find(self, name):
        """The first volume's id, and its manifest's `Member`."""
        current = "SELECT id, manifest FROM files JOIN versions USING (version) WHERE file = id"
        for file, sealed in self.db.execute(current):
            if sealed[0] == 2:
                plain = unseal(derive("manifests", self.seed), sealed[1:], file)
                member = pb.ManifestMember.FromString(plain).member
                if member.number == 0 and stored.Manifest.FromString(plain).name == name:
                    return file, member
        sys.exit("there is no such collection")

    def note_places(self, indexed):
        frame_start = 0
        for frame in indexed.frames:
            where = (indexed.stripe.SerializeToString(), frame_start, frame.len, frame.raw)
            start = 0
            for number, length in enumerate(frame.lengths):
                self.places[frame.pieces[32 * number :][:32]] = (where, start, length)
                start += length
            frame_start += frame.len

    def content(self, volume, stripe):
        pages = self.db.execute(
            "SELECT content FROM table_pages JOIN files USING (holder) WHERE id = ? ORDER BY page",
            [volume],
        )
        table = b"".join(page for (page,) in pages)
        ids = [table[at : at + 32] for at in range(0, len(table), ROW)]
        key = derive("chunk encryption", derive("file secret", self.seed + volume))
        rows = ids[ids.index(stripe.first) :][: stripe.packs]
        packs = (unseal(key, self.chunk(volume, row))[PACK_HEADER:] for row in rows)
        return b"".join(packs)[: stripe.len]

    def chunk(self, volume, chunk_id):
        select = "SELECT object, len FROM chunks WHERE holder = ? AND id = ?"
        name, length = self.db.execute(select, [volume, chunk_id]).fetchone()
        chunk = (self.storage / "objects/v1" / name[:1].hex() / name.hex()).read_bytes()[:length]
        assert blake3(chunk).digest() == chunk_id
        return chunk

    def piece(self, sort, piece_id):
        where, start, length = self.places[piece_id]
        piece = read_frame(self, *where)[start : start + length]
        assert blake3(piece, key=self.keys[sort]).digest() == piece_id
        return piece

    def node(self, part):
        return pb.Node.FromString(self.piece("node", part.piece))

    def spelled_out(self, parts):
        for part in parts:
            yield from self.spelled_out(self.node(part).parts) if part.nested else [part]


@functools.lru_cache(16)
def read_frame(collection, stripe, start, length, is_raw):
    stripe = pb.Stripe.FromString(stripe)
    frame = collection.content(collection.volumes[stripe.volume], stripe)[start : start + length]
    return frame if is_raw else expand(frame)


def restore(collection, entry, path, linked):
    if entry.links > 1:
        entry.ClearField("name")
        first = linked.setdefault(entry.SerializeToString(), path)
        if first != path:
            return os.link(first, path, follow_symlinks=False)
    parts = collection.spelled_out(entry.parts)
    if entry.kind == entry.KIND_LINK:
        os.symlink(entry.target, path)
    elif entry.kind == entry.KIND_FOLDER:
        os.mkdir(path)
        for inner in (inner for part in parts for inner in collection.node(part).entries):
            restore(collection, inner, path + b"/" + inner.name, linked)
    else:
        with open(path, "xb") as file:
            for part in parts:
                if part.piece:
                    file.write(collection.piece("content", part.piece))
                else:
                    file.seek(part.len, os.SEEK_CUR)
            file.truncate(entry.size)
    if os.geteuid() == 0:
        os.chown(path, entry.user, entry.group, follow_symlinks=False)
    for attribute in entry.attributes:
        os.setxattr(path, attribute.name, attribute.value, follow_symlinks=False)
    if entry.kind != entry.KIND_LINK:
        os.chmod(path, entry.mode)
    time = entry.modified * 10**9 + entry.modified_nanos
    os.utime(path, ns=(time, time), follow_symlinks=False)


def main(key, storage, name, snapshot_id, out):
    collection = Collection(read_seed(key), storage, os.fsencode(name))
    (snapshot,) = (it for it in collection.head.snapshots if it.id.hex() == snapshot_id)
    restore(collection, snapshot.root, os.fsencode(out), {})


if __name__ == "__main__":
    stored, pb = stubs(sys.argv[1])
    main(*sys.argv[2:])
