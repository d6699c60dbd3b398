"""Prints the fixed vectors of `zss` and `bls`, from their equations and `py_ecc` alone."""

from hashlib import sha256

from blake3 import blake3
from py_ecc.bls.g2_primitives import G1_to_pubkey, G2_to_signature
from py_ecc.bls.hash_to_curve import hash_to_G1
from py_ecc.optimized_bls12_381 import G1, G2, add, multiply, pairing
from py_ecc.optimized_bls12_381 import curve_order as ORDER

BLOCK = 31 * 1024
DATA = blake3().digest(2 * BLOCK + 100)
SEED, FILE, CHALLENGE = bytes([1] * 32), bytes([2] * 16), bytes([3] * 32)
ASKED, MASK = [1, 2], [4, 5]
DOMAIN = b"HOLDPROOF-V01-CS01-with-BLS12381G1_XMD:SHA-256_SSWU_RO_"


def derive(context, material):
    return blake3(material, derive_key_context=f"holdproof v1 {context}")


def number(data):
    return int.from_bytes(data, "little")


def scalar(context, material):
    return number(derive(context, material).digest(64)) % ORDER


def g1(n):
    return multiply(G1, n % ORDER)


def value(polynomial, at):
    return sum(c * pow(at, j, ORDER) for j, c in enumerate(polynomial)) % ORDER


def keys(name):
    seed = derive(f"{name} key", SEED).digest()
    return scalar("kzg x", seed), scalar("kzg alpha", seed)


def params(first, second, alpha):
    powers = b"".join(G1_to_pubkey(g1(pow(alpha, j, ORDER))) for j in range(1024))
    points = [G2_to_signature(multiply(G2, n % ORDER)) for n in (first, second)]
    return b"".join(points) + blake3(powers).digest()


BLOCKS = [
    [number(DATA[at : at + 31]) for at in range(start, start + BLOCK, 31)]
    for start in range(0, len(DATA), BLOCK)
]
LABELS = [FILE + blake3(DATA).digest() + i.to_bytes(4, "little") for i in range(len(BLOCKS))]
V = {i: number(derive("kzg coefficients", CHALLENGE).digest(31, seek=32 * i)) for i in ASKED}
Z = scalar("kzg point", CHALLENGE)


def combined(at):
    return sum(V[i] * value(BLOCKS[i], at) for i in ASKED)


def opening(at_alpha, at_z, alpha):
    quotient = g1((at_alpha - at_z) * pow(alpha - Z, -1, ORDER))
    return (at_z % ORDER).to_bytes(32, "little") + G1_to_pubkey(quotient)


def zss():
    x, alpha = keys("zss")
    tags = []
    for block, label in zip(BLOCKS, LABELS, strict=True):
        commitment = G1_to_pubkey(g1(value(block, alpha)))
        h = scalar("zss message", label + commitment)
        signature = g1(pow(h + x, -1, ORDER))
        tags.append(commitment + G1_to_pubkey(signature))
    assert pairing(add(multiply(G2, h), multiply(G2, x)), signature) == pairing(G2, G1)
    mask = G1_to_pubkey(g1(value(MASK, alpha)))
    rho = scalar("zss rho", FILE + CHALLENGE + mask)
    at_alpha, at_z = (value(MASK, at) + rho * combined(at) for at in (alpha, Z))
    proof = mask + opening(at_alpha, at_z, alpha) + b"".join(tags[i] for i in ASKED)
    return params(x, alpha, alpha), b"".join(tags), proof


def bls():
    x, alpha = keys("bls")
    tags = [
        multiply(add(hash_to_G1(label, DOMAIN, sha256), g1(value(block, alpha))), x)
        for block, label in zip(BLOCKS, LABELS, strict=True)
    ]
    signature = add(*(multiply(tags[i], V[i]) for i in ASKED))
    proof = G1_to_pubkey(signature) + opening(combined(alpha), combined(Z), alpha)
    return params(x, x * alpha, alpha), b"".join(map(G1_to_pubkey, tags)), proof


if __name__ == "__main__":
    for scheme in (zss, bls):
        for part, data in zip(("params", "tags", "proof"), scheme(), strict=True):
            print(scheme.__name__, part, data.hex())
