.PHONY: demo test test-compose test-package lint fuzz bench package build build-tools

# The whole story on this machine. `make demo FILE=path` uses a file of your own.
demo: build
	$${CARGO_TARGET_DIR:-target}/release/holdproof-local demo $${FILE:+"$$FILE"}

# Every test, on SQLite, Postgres and S3.
test: build-tools
	scripts/test

# The real compose file, end to end. Needs a Docker engine.
test-compose:
	scripts/test-compose

# The .deb and `cargo install`, each running the demo away from this checkout.
test-package: build-tools
	scripts/test-package

lint: build-tools
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --test compose -- -D warnings
	cargo check --locked --workspace
	"$$(scripts/python-tools)/ruff" check .
	"$$(scripts/python-tools)/ruff" format --check .
	"$$(scripts/python-tools)/mypy" --strict --cache-dir target/mypy tools

# Ten minutes of libFuzzer on each group of decoders. `make fuzz TARGETS=proofs` runs one.
fuzz:
	scripts/fuzz $(TARGETS)

# The tables of docs/performance.md. It needs 36 GiB of disk. `make bench PARTS=rulers` runs one.
bench: build-tools
	@scripts/need /usr/bin/time=time restic=restic b3sum=b3sum
	cargo build --locked --release --workspace --exclude holdproof-fuzz
	scripts/with-services "$$(scripts/python-tools)/python" tools/bench/bench.py $(PARTS)

package: build
	scripts/package release

build: build-tools
	cargo build --locked --release

# GMP's build needs these.
build-tools:
	@scripts/need m4=m4 cc=gcc
