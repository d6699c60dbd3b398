# A second provider, `storage2`, with its own keys, Postgres and objects:
#
#   docker compose -f docker-compose.yml -f deploy/compose/second-provider.yml up
#
# It shares this machine with the first, so it shows how copies work, and is no second site.

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-check: &check
  interval: 5s
  timeout: 8s
  retries: 6
  start_period: 30s

services:
  setup:
    environment:
      STORAGE2_URL: https://${HOLDPROOF_PUBLIC_HOST:-localhost}:${HOLDPROOF_STORAGE2_PORT:-7404}
    volumes: ["storage2:/data/storage2", "passwords2:/data/passwords2"]

  postgres2:
    <<: *confined
    image: ${HOLDPROOF_POSTGRES_IMAGE:-postgres:17-bookworm}
    user: postgres
    entrypoint: [sh, /postgres.sh]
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
      - postgres2:/var/lib/postgresql/data
      - passwords2:/passwords:ro
      - ./deploy/compose/postgres.sh:/postgres.sh:ro,z

  storage2:
    <<: *confined
    image: ${HOLDPROOF_IMAGE:-holdproof:local}
    pull_policy: never
    stop_grace_period: 30s
    depends_on:
      setup: { condition: service_completed_successfully }
      postgres2: { condition: service_healthy }
    command: [holdproof-storage, serve]
    environment:
      HOLDPROOF_DIR: /data/storage2
      HOLDPROOF_LISTEN: 0.0.0.0:7401
      HOLDPROOF_METRICS_LISTEN: 0.0.0.0:9400
      HOLDPROOF_DATABASE: postgres://storage2@postgres2/storage2
      HOLDPROOF_DATABASE_PASSWORD_FILE: /data/storage2/database-password
      HOLDPROOF_OBJECTS: /data/objects
      HOLDPROOF_KEYS_URL: https://keys:7400
    healthcheck: { <<: *check, test: [CMD, holdproof-storage, health] }
    ports: ["${HOLDPROOF_BIND:-127.0.0.1}:${HOLDPROOF_STORAGE2_PORT:-7404}:7401"]
    volumes: ["storage2:/data/storage2", "objects2:/data/objects"]

  auditor:
    environment: &inside
      HOLDPROOF_PROVIDER_URL: storage2=https://storage2:7401

  cli:
    environment: *inside

volumes:
  storage2:
  objects2:
  passwords2:
  postgres2:
