ARG RUST_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

# All but the programs. It comes first, so that it can be built alone for programs built elsewhere.
FROM ${RUNTIME_IMAGE} AS runtime
# The certificates are for reaching S3 and Postgres over TLS. A named volume takes its owner and
# mode from the folder that it is first mounted on.
RUN apt-get update \
 && apt-get install --yes --no-install-recommends ca-certificates \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 10001 --user-group --no-create-home holdproof \
 && install -d -o holdproof -g holdproof -m 700 /data/keys /data/storage /data/storage2 /data/auditor /data/objects \
 && install -d -o holdproof -g holdproof -m 755 /data/passwords /data/passwords2 \
 && install -d -m 1777 /data/owner
COPY deploy/compose/setup /usr/local/bin/holdproof-compose-setup
RUN chmod 755 /usr/local/bin/holdproof-compose-setup
USER 10001
CMD ["holdproof", "--help"]

# The workspace with its sources emptied. It changes only with the manifests, so the dependencies,
# which are most of the build, stay cached.
FROM ${RUST_IMAGE} AS skeleton
COPY . /src
RUN cd /src \
 && find . -name '*.rs' -exec sh -c 'for file; do echo "fn main() { }" >"$file"; done' sh {} + \
 && find . -type f ! -name 'Cargo.*' ! -name lib.rs ! -name build.rs ! -name main.rs ! -path './services/bin/*' -delete \
 && find . -type d -empty -delete

FROM ${RUST_IMAGE} AS build
RUN apt-get update \
 && apt-get install --yes --no-install-recommends m4 \
 && rm -rf /var/lib/apt/lists/*
ARG CARGO_PROFILE_RELEASE_OPT_LEVEL=3
WORKDIR /src
COPY --from=skeleton /src .
RUN cargo build --release --locked --quiet 2>/tmp/log || { cat /tmp/log; exit 1; }
COPY . .
RUN find proto common services -type f -exec touch {} + && cargo build --release --locked

FROM runtime
COPY --from=build /src/target/release/holdproof /src/target/release/holdproof-auditor \
     /src/target/release/holdproof-keys /src/target/release/holdproof-local \
     /src/target/release/holdproof-storage /usr/local/bin/
