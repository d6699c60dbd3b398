CREATE TABLE watched (
    file         BYTEA PRIMARY KEY,
    owner        BYTEA NOT NULL,
    version      BYTEA NOT NULL, -- the commit and its receipt
    access_grant BYTEA,          -- absent in the owner's own ledger
    audit_key    BYTEA,          -- erased when a delegation ends
    pending_id   BYTEA,          -- the audit that is open, if one is
    pending      BYTEA,          -- a `PendingAudit`, then its BLAKE3 hash
    passed       BIGINT NOT NULL DEFAULT 0,
    failed       BIGINT NOT NULL DEFAULT 0,
    last_passed  BIGINT,
    last_failed  BIGINT,
    failed_on    BIGINT NOT NULL DEFAULT 0, -- the version that goes with `last_failed`
    last_cleared BIGINT,
    cleared_on   BIGINT NOT NULL DEFAULT 0, -- the version that goes with `last_cleared`
    undecided    BIGINT NOT NULL DEFAULT 0, -- audits opened since one passed or failed
    entries      BIGINT NOT NULL DEFAULT 0, -- the number of the newest log entry
    head         BYTEA                      -- and its digest
);

CREATE TABLE watched_pages (
    file    BYTEA NOT NULL,
    page    BIGINT NOT NULL,
    content BYTEA NOT NULL,
    PRIMARY KEY (file, page)
);

-- A spent lot keeps its row, so that sending it again cannot bring its tokens back.
CREATE TABLE token_lots (
    file      BYTEA NOT NULL,
    id        BYTEA NOT NULL,
    blocks    BIGINT NOT NULL, -- that each token covers
    remaining BIGINT NOT NULL, -- tokens are spent from the end
    outgoing  BIGINT NOT NULL, -- 1 if set aside for the auditor
    content   BYTEA NOT NULL,  -- a `TokenLot`, then its BLAKE3 hash
    PRIMARY KEY (file, id)
);

CREATE TABLE audit_log (
    file    BYTEA NOT NULL,
    number  BIGINT NOT NULL,
    time    BIGINT NOT NULL, -- these three repeat the entry, for operators' queries
    verdict BIGINT NOT NULL, -- as `Verdict` in auditor.proto
    version BIGINT NOT NULL,
    entry   BYTEA NOT NULL,  -- a signed `LogEntry`
    PRIMARY KEY (file, number)
);

-- Those of every failure, and of the latest pass.
CREATE TABLE proofs (
    file    BYTEA NOT NULL,
    passed  BIGINT NOT NULL,
    number  BIGINT NOT NULL,
    content BYTEA NOT NULL,
    PRIMARY KEY (file, passed, number)
);

-- For a deduplicated file: where more tokens can be leased.
CREATE TABLE token_batches (
    file     BYTEA NOT NULL,
    salt     BYTEA NOT NULL,
    blocks   BIGINT NOT NULL, -- that each token covers
    unleased BIGINT NOT NULL, -- when last heard of
    content  BYTEA NOT NULL,  -- a `Batch`, then its BLAKE3 hash
    PRIMARY KEY (file, salt)
);
