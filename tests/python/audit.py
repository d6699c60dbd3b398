"""Audits an owner's one `algebraic` file, with stubs made from proto/ and none of the Rust code.

Usage: audit.py PROTO_FOLDER OWNER_HOME HOST:PORT. Prints `passed` or `failed`.
"""

import importlib
import os
import sqlite3
import struct
import sys
import tempfile
from pathlib import Path

import grpc
from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from grpc_tools import protoc

SAMPLE = 200
MODULUS = 1 << 128 | 1 << 127 | 1 << 126 | 1 << 121 | 1


def stubs(proto):
    with tempfile.TemporaryDirectory() as out:
        files = [str(path) for path in Path(proto).glob("holdproof/v1/*.proto")]
        flags = [f"-I{proto}", f"--python_out={out}", f"--grpc_python_out={out}"]
        assert protoc.main(["protoc", *flags, *files]) == 0
        sys.path.insert(0, out)
        names = ["statements_pb2", "storage_pb2", "storage_pb2_grpc"]
        return [importlib.import_module(f"holdproof.v1.{name}") for name in names]


def derive(context, material):
    return blake3(material, derive_key_context=f"holdproof v1 {context}")


def number(data):
    return int.from_bytes(data, "little")


def dot(a, b):
    """POLYVAL's product: a * b / x^128."""
    product = 0
    for bit in range(128):
        product ^= a if b >> bit & 1 else 0
        product = (product ^ (MODULUS if product & 1 else 0)) >> 1
    return product


def positions(seed, count, total):
    stream = derive("sample positions", seed)
    words = (number(stream.digest(8, seek=8 * i)) for i in range(1 << 32))
    chosen = set()
    for top in range(total - count, total):
        limit = (2**64 - 1) // (top + 1) * (top + 1)
        pick = next(word for word in words if word < limit) % (top + 1)
        chosen.add(top if pick in chosen else pick)
    return chosen


def proof_holds(key, blocks, seed, proof):
    gamma = number(derive("algebraic gamma", key).digest(16))
    prf = derive("algebraic pads", key).digest()
    coefficients = derive("algebraic coefficients", seed)
    *mu, sigma = (number(proof[at : at + 16]) for at in range(0, len(proof), 16))
    expected = 0
    for sector in mu:
        expected = dot(expected ^ sector, gamma)
    for position in positions(seed, SAMPLE, len(blocks)):
        chunk, index = blocks[position]
        pad = number(blake3(chunk, key=prf).digest(16, seek=16 * index))
        expected ^= dot(number(coefficients.digest(16, seek=16 * position)), pad)
    return len(mu) == 256 and expected == sigma


def main(proto, home, address):
    statements, storage, service = stubs(proto)
    catalog = sqlite3.connect(Path(home, "catalog.db"))
    version, key = catalog.execute("SELECT version, audit_key FROM watched").fetchone()
    version = statements.Version.FromString(version)
    pems = [Path(home, f"{name}.pem").read_bytes() for name in ["ca", "tls", "tls"]]
    channel = grpc.secure_channel(address, grpc.ssl_channel_credentials(*pems))
    server = service.StorageStub(channel)
    access = storage.Access(receipt=version.receipt)

    table = b"".join(page.rows for page in server.GetTable(storage.GetTableRequest(access=access)))
    root = statements.Commit.FromString(version.commit.body).root
    assert derive("record table", table).digest() == root
    distinct = dict(struct.iter_unpack("<32sI", table))
    blocks = [(chunk, i) for chunk, size in distinct.items() for i in range(-(-size // 4096))]

    challenge = statements.Challenge(seed=os.urandom(32), sample=SAMPLE)
    reply = server.Prove(storage.ProveRequest(access=access, challenge=challenge), timeout=60)
    signer = Ed25519PublicKey.from_public_bytes(version.receipt.signer)
    signer.verify(reply.response.signature, b"holdproof v1 response\0" + reply.response.body)
    response = statements.Response.FromString(reply.response.body)
    assert response.challenge == challenge
    assert response.proof_digest == blake3(reply.proof).digest()
    print("passed" if proof_holds(key, blocks, challenge.seed, reply.proof) else "failed")


if __name__ == "__main__":
    main(*sys.argv[1:])
