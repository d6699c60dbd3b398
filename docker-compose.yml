# A whole Holdproof cloud on one machine. docs/deployment.md lists the variables used here.

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service: &service
  <<: *confined
  image: &image ${HOLDPROOF_IMAGE:-holdproof:local}
  pull_policy: never
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    setup: { condition: service_completed_successfully }
    postgres: { condition: service_healthy }

x-check: &check
  interval: 5s
  timeout: 8s
  retries: 6
  start_period: 30s

services:
  # Makes the CA, the identities and the passwords on the first start, and exits.
  setup:
    <<: *confined
    image: *image
    build:
      context: .
      dockerfile: deploy/Dockerfile
      network: ${HOLDPROOF_BUILD_NETWORK:-default}
      args:
        RUST_IMAGE: ${HOLDPROOF_RUST_IMAGE:-rust:1.95-bookworm}
        RUNTIME_IMAGE: ${HOLDPROOF_RUNTIME_IMAGE:-debian:bookworm-slim}
    command: [holdproof-compose-setup]
    network_mode: none
    environment:
      HOLDPROOF_KEYS_URL: https://${HOLDPROOF_PUBLIC_HOST:-localhost}:${HOLDPROOF_KEYS_PORT:-7400}
      HOLDPROOF_STORAGE_URL: https://${HOLDPROOF_PUBLIC_HOST:-localhost}:${HOLDPROOF_STORAGE_PORT:-7401}
      HOLDPROOF_AUDITOR_URL: https://${HOLDPROOF_PUBLIC_HOST:-localhost}:${HOLDPROOF_AUDITOR_PORT:-7402}
    volumes:
      - keys:/data/keys
      - storage:/data/storage
      - auditor:/data/auditor
      - passwords:/data/passwords

  postgres:
    <<: *confined
    image: ${HOLDPROOF_POSTGRES_IMAGE:-postgres:17-bookworm}
    user: postgres
    entrypoint: [sh, /postgres.sh]
    restart: unless-stopped
    stop_signal: SIGINT
    shm_size: 256m
    tmpfs: [/tmp]
    environment: { PGHOST: /tmp }
    depends_on:
      setup: { condition: service_completed_successfully }
    healthcheck:
      <<: *check
      test: [CMD, pg_isready, --quiet, --username, postgres]
      interval: 2s
    volumes:
      - postgres:/var/lib/postgresql/data
      - passwords:/passwords:ro
      - ./deploy/compose/postgres.sh:/postgres.sh:ro,z

  keys:
    <<: *service
    command: [holdproof-keys, serve]
    environment:
      HOLDPROOF_DIR: /data/keys
      HOLDPROOF_LISTEN: 0.0.0.0:7400
      HOLDPROOF_METRICS_LISTEN: 0.0.0.0:9400
      HOLDPROOF_DATABASE: postgres://keys@postgres/keys
      HOLDPROOF_DATABASE_PASSWORD_FILE: /data/keys/database-password
    healthcheck: { <<: *check, test: [CMD, holdproof-keys, health] }
    ports: ["${HOLDPROOF_BIND:-127.0.0.1}:${HOLDPROOF_KEYS_PORT:-7400}:7400"]
    volumes: ["keys:/data/keys"]

  storage:
    <<: *service
    command: [holdproof-storage, serve]
    environment:
      HOLDPROOF_DIR: /data/storage
      HOLDPROOF_LISTEN: 0.0.0.0:7401
      HOLDPROOF_METRICS_LISTEN: 0.0.0.0:9400
      HOLDPROOF_DATABASE: postgres://storage@postgres/storage
      HOLDPROOF_DATABASE_PASSWORD_FILE: /data/storage/database-password
      HOLDPROOF_OBJECTS: /data/objects
      HOLDPROOF_KEYS_URL: https://keys:7400
    healthcheck: { <<: *check, test: [CMD, holdproof-storage, health] }
    ports: ["${HOLDPROOF_BIND:-127.0.0.1}:${HOLDPROOF_STORAGE_PORT:-7401}:7401"]
    volumes: ["storage:/data/storage", "objects:/data/objects"]

  auditor:
    <<: *service
    command: [holdproof-auditor, serve]
    environment:
      HOLDPROOF_DIR: /data/auditor
      HOLDPROOF_LISTEN: 0.0.0.0:7402
      HOLDPROOF_METRICS_LISTEN: 0.0.0.0:9400
      HOLDPROOF_DATABASE: postgres://auditor@postgres/auditor
      HOLDPROOF_DATABASE_PASSWORD_FILE: /data/auditor/database-password
      HOLDPROOF_KEYS_URL: https://keys:7400
      HOLDPROOF_STORAGE_URL: https://storage:7401
      HOLDPROOF_DASHBOARD_LISTEN: 0.0.0.0:7403
      HOLDPROOF_DASHBOARD_URL: ${HOLDPROOF_DASHBOARD_URL:-http://localhost:7403}
      HOLDPROOF_WEBHOOK_HOSTS:
      HOLDPROOF_SMTP_URL:
      HOLDPROOF_SMTP_USER:
      HOLDPROOF_SMTP_PASSWORD_FILE:
      HOLDPROOF_EMAIL_FROM:
      HOLDPROOF_EMAIL_DOMAINS:
      HOLDPROOF_KEEP_LOG:
    healthcheck: { <<: *check, test: [CMD, holdproof-auditor, health] }
    ports:
      - ${HOLDPROOF_BIND:-127.0.0.1}:${HOLDPROOF_AUDITOR_PORT:-7402}:7402
      # Plain HTTP, so it stays on loopback whatever HOLDPROOF_BIND says.
      - 127.0.0.1:${HOLDPROOF_DASHBOARD_PORT:-7403}:7403
    volumes: ["auditor:/data/auditor"]

  # The owner's command line, for users with no Rust: docker compose run --rm cli --help
  cli:
    <<: *confined
    image: *image
    pull_policy: never
    profiles: [cli]
    entrypoint: [holdproof]
    command: [--help]
    user: ${HOLDPROOF_USER:-10001}
    working_dir: /files
    environment:
      HOLDPROOF_HOME: /data/owner/home
      HOLDPROOF_KEYS_URL: https://keys:7400
      HOLDPROOF_STORAGE_URL: https://storage:7401
      HOLDPROOF_AUDITOR_URL: https://auditor:7402
    volumes:
      - owner:/data/owner
      - ${HOLDPROOF_FILES:-.}:/files

volumes:
  keys:
  storage:
  objects:
  auditor:
  passwords:
  postgres:
  owner:
