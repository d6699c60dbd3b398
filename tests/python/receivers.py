"""Stand-ins for chat services, over https, and a real SMTP server. Each refuses what its documentation says.

Usage: receivers.py DIR. It writes `ca.pem` there, and a line of JSON to `taken` for each thing that it
takes. It prints its three ports, and ends with its standard input.
"""

import base64
import datetime
import email
import email.policy
import ipaddress
import json
import socket
import ssl
import sys
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

FOLDER = Path(sys.argv[1])
LOGIN = (b"user", b"pass word-secret")
WRITING = threading.Lock()


def take(**what):
    with WRITING, (FOLDER / "taken").open("a") as taken:
        taken.write(json.dumps(what) + "\n")


def slack(body: bytes) -> int:
    message = json.loads(body)
    blocks = message.get("blocks", [])
    if not (message.get("text") or blocks) or len(blocks) > 50:
        return 400
    texts = [block["text"] for block in blocks]
    return (
        200
        if all(
            it["type"] in ("plain_text", "mrkdwn") and 1 <= len(it["text"]) <= 3000 for it in texts
        )
        else 400
    )


def discord(body: bytes) -> int:
    return 200 if 1 <= len(json.loads(body).get("content", "")) <= 2000 else 400


def teams(body: bytes) -> int:
    message = json.loads(body)
    (card,) = message["attachments"]
    kinds = (message["type"], card["contentType"], card["content"]["type"])
    if kinds != ("message", "application/vnd.microsoft.card.adaptive", "AdaptiveCard"):
        return 400
    return 202 if len(body) <= 28_000 else 413


def google_chat(body: bytes) -> int:
    message = json.loads(body)
    return (
        200
        if message.get("text")
        and set(message) <= {"text", "cardsV2", "thread"}
        and len(body) <= 32_000
        else 400
    )


def ntfy(body: bytes) -> int:
    return 200 if len(body) <= 4096 else 413


SERVICES: dict[str, Callable[[bytes], int]] = {
    "slack": slack,
    "discord": discord,
    "teams": teams,
    "google-chat": google_chat,
    "ntfy": ntfy,
}


class Chat(BaseHTTPRequestHandler):
    def do_POST(self):
        body, service = (
            self.rfile.read(int(self.headers["content-length"])),
            self.path.split("/")[1],
        )
        try:
            status = SERVICES[service](body)
        except (KeyError, ValueError):
            status = 400
        if service != "ntfy" and self.headers["content-type"] != "application/json":
            status = 415
        if not self.headers["user-agent"]:
            status = 403
        if (
            service == "ntfy"
            and self.headers["authorization"]
            != "Basic " + base64.b64encode(b":".join(LOGIN)).decode()
        ):
            status = 401
        if status < 300:
            take(service=service, path=self.path, headers=str(self.headers), body=body.decode())
        self.send_response(status)
        self.end_headers()
        # As some frameworks do.
        self.wfile.write(self.path.encode())

    def log_message(self, *_):
        pass


class Mailbox:
    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        if address.startswith("nobody@"):
            return "550 5.1.1 No such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server, session, envelope):
        if not session.authenticated:
            return "530 5.7.0 Authentication required"
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        headers = "".join(f"{name}: {value}\n" for name, value in mail.items())
        take(service="email", path=envelope.rcpt_tos[0], headers=headers, body=mail.get_content())
        return "250 OK"


def certify() -> ssl.SSLContext:
    keys, now = (
        [ec.generate_private_key(ec.SECP256R1()) for _ in range(2)],
        datetime.datetime.now(datetime.UTC),
    )
    names = [x509.Name.from_rfc4514_string(f"CN={name}") for name in ("ca", "server")]
    extensions = [
        x509.BasicConstraints(ca=True, path_length=0),
        x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]),
    ]
    for key, name, extension, file in zip(
        keys, names, extensions, ("ca.pem", "server.pem"), strict=True
    ):
        day = datetime.timedelta(days=1)
        draft = x509.CertificateBuilder(
            names[0], name, key.public_key(), x509.random_serial_number(), now - day, now + day
        )
        signed = draft.add_extension(extension, critical=False).sign(keys[0], hashes.SHA256())
        (FOLDER / file).write_bytes(signed.public_bytes(serialization.Encoding.PEM))
    encoding = (
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.NoEncryption(),
    )
    (FOLDER / "server.key").write_bytes(keys[1].private_bytes(*encoding))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(FOLDER / "server.pem", FOLDER / "server.key")
    return context


def serve_mail(**tls) -> int:
    def check(_server, _session, _envelope, _mechanism, login):
        return AuthResult(success=(login.login, login.password) == LOGIN, handled=False)

    # While this socket is bound, the port is given to nobody else.
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        port = held.getsockname()[1]
        options = {"server_hostname": "localhost", "ready_timeout": 60, "authenticator": check}
        Controller(Mailbox(), "127.0.0.1", port, **options, **tls).start()
    return port


TLS = certify()
CHAT = ThreadingHTTPServer(("127.0.0.1", 0), Chat)
CHAT.socket = TLS.wrap_socket(CHAT.socket, server_side=True, do_handshake_on_connect=False)
threading.Thread(target=CHAT.serve_forever, daemon=True).start()
PORTS = (
    serve_mail(tls_context=TLS, require_starttls=True),
    serve_mail(ssl_context=TLS, auth_require_tls=False),
)
print(CHAT.server_port, *PORTS, flush=True)
sys.stdin.read()
