-- `Debts`, then their BLAKE3 hash.
ALTER TABLE watched ADD COLUMN owed BYTEA;
-- Since when a challenge has been open.
ALTER TABLE watched ADD COLUMN open_since BIGINT;
-- The audits that have gone unanswered since. The new name also stops a 0.1.0 replica that is still
-- running, which would pass over debts.
ALTER TABLE watched RENAME COLUMN undecided TO unanswered;

-- The ranges that the open full audit has had proved. They go into the log when it passes.
CREATE TABLE audit_parts (
    file     BYTEA NOT NULL,
    number   BIGINT NOT NULL,
    blocks   BIGINT NOT NULL, -- in the version that it was of
    response BYTEA NOT NULL,
    chunks   BYTEA NOT NULL,  -- their ids, then the BLAKE3 hash of those
    proof    BYTEA NOT NULL,  -- empty if it is too long to keep
    PRIMARY KEY (file, number)
);
