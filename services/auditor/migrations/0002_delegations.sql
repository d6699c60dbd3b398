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
    slow        BIGINT NOT NULL DEFAULT 0, -- 1 if the last audit went unanswered, or took long
    lease       BYTEA,
    label       TEXT,            -- what a search looks in: the name in lower case, then the id
    webhook     TEXT,
    told        TEXT NOT NULL DEFAULT 'recovered', -- the latest event of its alerts
    -- These three repeat the ledger, so that a page of the dashboard reads one table.
    health      BIGINT NOT NULL DEFAULT 2, -- 0 damaged, 1 overdue, 2 unchecked, 3 intact
    low_tokens  BIGINT NOT NULL DEFAULT 0,
    last_passed BIGINT
);
CREATE INDEX delegations_due ON delegations (due_at) WHERE active = 1;
CREATE INDEX delegations_by_owner ON delegations (owner, file);
CREATE INDEX delegations_lapsing ON delegations (overdue_at) WHERE active = 1 AND health > 1;

-- Events that wait for others like them, to go out as one alert.
CREATE TABLE changes (
    owner   BYTEA NOT NULL,
    webhook TEXT NOT NULL,
    event   TEXT NOT NULL,
    file    BYTEA NOT NULL,
    name    BYTEA,
    time    BIGINT NOT NULL
);
CREATE INDEX changes_by_file ON changes (file, time);

CREATE TABLE outbox (
    id       BYTEA PRIMARY KEY,
    owner    BYTEA NOT NULL,
    webhook  TEXT NOT NULL,
    began    BIGINT NOT NULL, -- when it was made; it rises strictly for one webhook
    body     TEXT NOT NULL,
    due_at   BIGINT NOT NULL, -- while it is being posted, when to give that attempt up
    attempts BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX outbox_by_webhook ON outbox (owner, webhook, began);

-- The dashboard's login links and cookies, by their hash.
CREATE TABLE logins (
    hash      BYTEA PRIMARY KEY,
    owner     BYTEA NOT NULL,
    enrolment BYTEA NOT NULL, -- that asked for the link; the login is revoked with it
    is_link   BIGINT NOT NULL,
    expires   BIGINT NOT NULL
);
