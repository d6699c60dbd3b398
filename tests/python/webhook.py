"""Checks an alert's signature as docs/monitoring.md says to."""

import sys

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

auditor, signature, body = sys.argv[1:]
key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(auditor))
key.verify(bytes.fromhex(signature), b"holdproof v1 alert\0" + body.encode())
