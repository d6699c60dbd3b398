-- One destination on each line: a URL alone for a webhook with the body `json`; otherwise the format
-- or `email`, a space, and the URL or the address.
ALTER TABLE delegations RENAME COLUMN webhook TO destinations;
ALTER TABLE changes RENAME COLUMN webhook TO destinations;
ALTER TABLE outbox RENAME COLUMN webhook TO destination;

ALTER TABLE delegations ADD COLUMN heartbeat TEXT;
CREATE INDEX delegations_by_heartbeat ON delegations (heartbeat) WHERE heartbeat IS NOT NULL;

-- A row goes at the first look that finds no delegation with its URL.
CREATE TABLE heartbeats (
    owner      BYTEA NOT NULL,
    url        TEXT NOT NULL,
    look_at    BIGINT NOT NULL,
    called_at  BIGINT,          -- when it last took a call
    not_before BIGINT NOT NULL, -- a minute after the last attempt, or later if it asked for that
    PRIMARY KEY (owner, url)
);
CREATE INDEX heartbeats_due ON heartbeats (look_at);

-- The destinations whose latest attempt failed.
CREATE TABLE failures (
    owner       BYTEA NOT NULL,
    destination BYTEA NOT NULL, -- the hash of its line, which may hold a secret
    since       BIGINT NOT NULL,
    reason      TEXT NOT NULL,
    PRIMARY KEY (owner, destination)
);
