CREATE TABLE files (
    name       BYTEA PRIMARY KEY,
    id         BYTEA NOT NULL UNIQUE,
    scheme     TEXT NOT NULL,
    version    BIGINT NOT NULL DEFAULT 0, -- 0 until the first receipt; such a file is not listed
    manifest   BYTEA,                     -- of that version, sealed
    draft      BYTEA,                     -- a signed commit that awaits its receipt
    signed     BIGINT NOT NULL DEFAULT 0, -- the highest version ever signed
    unreported BYTEA,                     -- names an edit and its version, until it is reported
    told       BIGINT NOT NULL DEFAULT 0, -- the version that the auditor has confirmed
    serial     BIGINT NOT NULL DEFAULT 0, -- of the newest grant or revocation
    delegation BIGINT NOT NULL DEFAULT 0, -- 0 never, 1 offered, 2 accepted, 3 revoked
    published  BIGINT NOT NULL DEFAULT 0, -- 1 while a grant to everyone may be in force
    log_number BIGINT NOT NULL DEFAULT 0, -- of the newest entry seen in the auditor's log
    log_head   BYTEA,                     -- and its digest
    last_word  BYTEA                      -- the auditor's `FileStatus` when it was revoked
);
-- The outbox.
CREATE INDEX files_untold ON files (id) WHERE delegation IN (1, 2) AND told < version;

-- Derived from the seed, and kept because some are slow to derive.
CREATE TABLE owner_keys (
    scheme  TEXT NOT NULL,
    format  BIGINT NOT NULL,
    content BYTEA NOT NULL,
    digest  BYTEA NOT NULL,
    PRIMARY KEY (scheme, format)
);
