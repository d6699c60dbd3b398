.PHONY: demo test test-compose test-package test-release lint fuzz faults bench package build build-tools test-tools

# The whole story on this machine. `make demo FILE=path` uses a folder or file of your own. Only the
# cryptography is optimised, which about halves the wait; `PROFILE=release` optimises it all.
PROFILE = dev
demo: build-tools
	cargo run --locked --profile $(PROFILE) --bin holdproof-local -- demo $${FILE:+"$$FILE"}

# Every test, on SQLite or on Postgres, and those that depend on the store again on S3.
test: test-tools
	scripts/test

# The real compose files, end to end, with the programs of the test build. Needs a Docker engine.
test-compose: build-tools
	scripts/test-compose

# The .deb of the test build, running the demo away from this checkout.
test-package: build-tools
	scripts/test-package

# What is too slow for every commit. Needs a Docker engine. The library is checked alone, since in
# the workspace other crates turn on features for it.
test-release: test-tools
	cargo clippy --locked -p holdproof-client --lib --examples -- -D warnings
	MODEL_SEEDS=0..10000 cargo test --locked --workspace --lib -- model::
	scripts/test --thorough
	scripts/test-older
	scripts/test-package --from-source
	scripts/test-compose --from-source

lint: build-tools
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --test compose -- -D warnings
	needs=$$(cargo tree --locked -p holdproof-client --edges normal --prefix none) && ! echo "$$needs" | grep ^clap
	"$$(scripts/python-tools)/ruff" check . scripts/free-port
	"$$(scripts/python-tools)/ruff" format --check . scripts/free-port
	"$$(scripts/python-tools)/mypy" --strict --cache-dir target/mypy tools

# Ten minutes of libFuzzer on each group of decoders. `make fuzz TARGETS=proofs` runs one.
fuzz:
	scripts/fuzz $(TARGETS)

# Ten thousand seeded faults, against the release programs. `make faults FAULTS=500` injects fewer.
faults: test-tools
	scripts/faults

# The tables of docs/performance.md. It needs 40 GiB of disk. `make bench PARTS=rulers` runs one.
bench: build-tools
	@scripts/need /usr/bin/time=time restic=restic b3sum=b3sum rsync=rsync xz=xz-utils
	cargo build --locked --release --workspace --exclude holdproof-fuzz
	scripts/with-services "$$(scripts/python-tools)/python" tools/bench/bench.py $(PARTS)

package: build
	scripts/package release

build: build-tools
	cargo build --locked --release

# GMP's build needs these.
build-tools:
	@scripts/need m4=m4 cc=gcc

test-tools: build-tools
	@scripts/need chromium=chromium faketime=faketime age=age script=bsdutils /usr/bin/time=time strace=strace \
		/usr/sbin/pgbouncer=pgbouncer bindfs=bindfs fusefat=fusefat /usr/sbin/mkfs.vfat=dosfstools rsync=rsync \
		restic=restic hashdeep=hashdeep xmllint=libxml2-utils
	@scripts/python-tools >/dev/null
