"""The release binaries, as separate processes over TLS on Postgres."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

MIB, GIB = 1 << 20, 1 << 30
ROLES = ("keys", "storage", "auditor")
BIN = Path(os.environ.get("CARGO_TARGET_DIR", "target"), "release").resolve()


@dataclass
class Run:
    """One finished command of the owner."""

    seconds: float
    cpu_seconds: float
    peak_bytes: int
    document: dict[str, Any]

    @property
    def files(self) -> list[dict[str, Any]]:
        return list(self.document["files"])


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def clear(path: Path) -> None:
    """Removes it, and leaves the disk nothing to do."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink()
    os.sync()


def psql(database: str, statement: str) -> str:
    program = Path(os.environ["TEST_POSTGRES_BIN"], "psql")
    url = f"{os.environ['TEST_POSTGRES']}/{database}"
    return subprocess.check_output([program, "-qAtc", statement, url], text=True).strip()


class Cloud:
    def __init__(self, *storage_flags: str) -> None:
        self.storage_flags = storage_flags
        self.ports = {role: free_port() for role in ROLES}
        self.scratch = tempfile.TemporaryDirectory(dir=BIN.parent, prefix="bench-")
        self.dir = Path(self.scratch.name)
        self.name = f"bench{os.urandom(4).hex()}"
        self.services: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        ports = self.ports
        self.keys("init", *(f"--{role}-url=https://127.0.0.1:{ports[role]}" for role in ROLES))
        self.start("keys", "keys")
        self.start("storage", "storage", *self.storage_flags)
        self.start("auditor", "auditor")
        (self.dir / "invite").write_bytes(self.keys("invite"))
        self.owner("init", "--invite=invite")
        return self

    def __exit__(self, *_: object) -> None:
        for service in reversed(self.services.values()):
            service.terminate()
            service.wait()
        self.scratch.cleanup()
        for role in self.services:
            psql("postgres", f"DROP DATABASE {self.name}_{role} WITH (FORCE)")

    def start(self, name: str, role: str, *flags: str) -> None:
        """Starts a service, or starts it again. A storage server with another name is a provider."""
        port = self.ports.setdefault(name, free_port())
        if running := self.services.get(name):
            running.terminate()
            running.wait()
        else:
            psql("postgres", f"CREATE DATABASE {self.name}_{name}")
            named = (f"--name={name}", f"--url=https://127.0.0.1:{port}") if name != role else ()
            if role != "keys":
                self.keys("issue", f"--role={role}", f"--out={self.dir / name}", *named)
        program = BIN / f"holdproof-{role}"
        place = [f"--dir={self.dir / name}", f"--listen=127.0.0.1:{port}"]
        database = f"--database={os.environ['TEST_POSTGRES']}/{self.name}_{name}"
        flags += ("--dashboard-listen=127.0.0.1:0",) if role == "auditor" else ()
        service = subprocess.Popen([program, "serve", *place, database, "--log=warn", *flags])
        self.services[name] = service
        health: list[str | Path] = [program, "health", *place]
        while subprocess.run(health, capture_output=True, check=False).returncode:
            assert service.poll() is None, f"{name} did not start"
            time.sleep(0.1)

    def keys(self, *words: str) -> bytes:
        return subprocess.check_output([BIN / "holdproof-keys", *words, f"--dir={self.dir}/keys"])

    def owner(self, *words: str, code: int = 0) -> Run:
        # A child inherits the peak memory of the process that forks it, so `time` does the forking.
        usage = self.dir / "usage"
        timed: list[str | Path] = ["time", "-qo", usage, "-f", "%U %S %M", BIN / "holdproof"]
        command = [*timed, *words, "--json", "--home=home"]
        started = time.perf_counter()
        done = subprocess.run(command, cwd=self.dir, capture_output=True, check=False)
        seconds = time.perf_counter() - started
        assert done.returncode == code, (words, done.stderr[-2000:])
        user, system, kib = usage.read_text().split()
        return Run(seconds, float(user) + float(system), int(kib) << 10, json.loads(done.stdout))

    def time(self, *command: str | Path) -> float:
        """The seconds that another program takes. It is started as the owner's commands are."""
        timed: list[str | Path] = ["time", "-qo", "/dev/null", *command]
        started = time.perf_counter()
        subprocess.run(timed, cwd=self.dir, capture_output=True, check=True)
        return time.perf_counter() - started

    def restic(self, *words: str) -> float:
        (self.dir / "password").write_text("1")
        place = ["--repo=repo", "--password-file=password", "--cache-dir=cache"]
        return self.time("restic", *place, *words)

    def baseline(self, *words: str) -> float:
        return float(subprocess.check_output([BIN / "holdproof-bench", *words], cwd=self.dir))

    def remove(self, name: str) -> None:
        """Also waits until its objects are gone, so that the next run has the disk to itself."""
        self.owner("rm", name)
        due = "SELECT COUNT(*) FROM garbage WHERE not_before = 0 OR claimed = 1"
        while any(self.number(it, due) for it in self.services if it.startswith("storage")):
            time.sleep(0.1)
        os.sync()

    def objects(self, provider: str = "storage") -> list[Path]:
        return sorted((self.dir / provider / "objects").glob("v1/*/*"))

    def warm(self) -> None:
        """Brings every object into the page cache."""
        for path in self.objects():
            path.read_bytes()

    @contextmanager
    def relay(
        self, milliseconds: int, to: str = "storage"
    ) -> Iterator[tuple[str, Callable[[], int]]]:
        """The flag that sends a client through a relay, and a count of the bytes that it has carried."""
        words = ["relay", f"127.0.0.1:{self.ports[to]}", str(milliseconds)]
        pipe = subprocess.PIPE
        with subprocess.Popen([BIN / "holdproof-bench", *words], stdin=pipe, stdout=pipe) as relay:

            def read(ask: bytes = b"\n") -> int:
                assert relay.stdin and relay.stdout
                relay.stdin.write(ask)
                relay.stdin.flush()
                return int(relay.stdout.readline())

            yield f"--provider-url={to}=https://127.0.0.1:{read(b'')}", read

    def peak_bytes(self, role: str) -> int:
        status = Path(f"/proc/{self.services[role].pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) << 10

    def run(self, role: str, statement: str) -> str:
        return psql(f"{self.name}_{role}", statement)

    def number(self, role: str, query: str) -> int:
        return int(self.run(role, query))

    def table_bytes(self, role: str, *tables: str) -> int:
        """The tables' size with their indexes, once dead rows are gone."""
        self.run(role, "VACUUM FULL")
        return sum(self.number(role, f"SELECT pg_total_relation_size('{it}')") for it in tables)

    def folder(self, name: str, files: int, size: int) -> None:
        (self.dir / name).mkdir()
        for number in range(files):
            (self.dir / name / str(number)).write_bytes(os.urandom(size))
        os.sync()

    def noise(self, name: str, size: int) -> Path:
        path = self.dir / name
        with path.open("wb") as file:
            for start in range(0, size, 1 << 24):
                file.write(os.urandom(min(1 << 24, size - start)))
        os.sync()
        return path
