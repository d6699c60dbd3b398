-- A row outlives its delegation, so that replaying an old grant cannot start it again.
CREATE TABLE delegations (
    file        BYTEA PRIMARY KEY,
    owner       BYTEA NOT NULL,
    serial      BIGINT NOT NULL, -- of the newest grant or revocation
    active      BIGINT NOT NULL DEFAULT 0,
    name        BYTEA,           -- only if the owner shares names
    counted     BIGINT NOT NULL DEFAULT 0, -- 1 if each audit spends a token
    every_ms    BIGINT NOT NULL DEFAULT 0,
    full_ms     BIGINT,
    damage      BIGINT,
    confidence  BIGINT,
    due_at      BIGINT NOT NULL DEFAULT 0, -- under a lease, when that runs out
    full_due_at BIGINT,
    overdue_at  BIGINT NOT NULL DEFAULT 0,
    attempts    BIGINT NOT NULL DEFAULT 0, -- unanswered in a row
    lease       BYTEA
);
CREATE INDEX delegations_due ON delegations (due_at) WHERE active = 1;
CREATE INDEX delegations_by_owner ON delegations (owner, file);
