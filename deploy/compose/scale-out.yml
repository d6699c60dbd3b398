# A second storage server and a second auditor, on the same Postgres and the same objects:
#
#   docker compose -f docker-compose.yml -f deploy/compose/scale-out.yml up
#
# Each shares the first one's identity and network name, so other containers reach whichever is up.

x-replica: &replica
  image: ${HOLDPROOF_IMAGE:-holdproof:local}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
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
  storage-2:
    <<: *replica
    command: [holdproof-storage, serve]
    environment:
      HOLDPROOF_DIR: /data/storage
      HOLDPROOF_KEYS_URL: https://keys:7400
      HOLDPROOF_LISTEN: 0.0.0.0:7401
      HOLDPROOF_METRICS_LISTEN: 0.0.0.0:9400
      HOLDPROOF_DATABASE: postgres://storage@postgres/storage
      HOLDPROOF_DATABASE_PASSWORD_FILE: /data/storage/database-password
      HOLDPROOF_OBJECTS: /data/objects
    healthcheck: { <<: *check, test: [CMD, holdproof-storage, health] }
    networks: { default: { aliases: [storage] } }
    volumes: ["storage:/data/storage", "objects:/data/objects"]

  auditor-2:
    <<: *replica
    command: [holdproof-auditor, serve]
    environment:
      HOLDPROOF_DIR: /data/auditor
      HOLDPROOF_LISTEN: 0.0.0.0:7402
      HOLDPROOF_METRICS_LISTEN: 0.0.0.0:9400
      HOLDPROOF_DATABASE: postgres://auditor@postgres/auditor
      HOLDPROOF_DATABASE_PASSWORD_FILE: /data/auditor/database-password
      HOLDPROOF_KEYS_URL: https://keys:7400
      HOLDPROOF_STORAGE_URL: https://storage:7401
      HOLDPROOF_DASHBOARD_URL: ${HOLDPROOF_DASHBOARD_URL:-http://localhost:7403}
      HOLDPROOF_WEBHOOK_HOSTS:
    healthcheck: { <<: *check, test: [CMD, holdproof-auditor, health] }
    networks: { default: { aliases: [auditor] } }
    volumes: ["auditor:/data/auditor"]
