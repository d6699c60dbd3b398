-- `Debts`, then their BLAKE3 hash.
ALTER TABLE watched ADD COLUMN owed BYTEA;
-- Since when a challenge has been open. `undecided` counts the audits that went unanswered since.
ALTER TABLE watched ADD COLUMN open_since BIGINT;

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
