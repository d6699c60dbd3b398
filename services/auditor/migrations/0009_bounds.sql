-- When the file's old entries were last folded. In `audit_log`, a row with the verdict 5 is a signed
-- `Checkpoint` of the entries from its `version` to its `number`.
ALTER TABLE delegations ADD COLUMN folded_at BIGINT NOT NULL DEFAULT 0;
CREATE INDEX delegations_to_fold ON delegations (folded_at) WHERE serial < 9223372036854775807;

-- How many rows of `delegations` each owner has.
CREATE TABLE accounts (
    owner BYTEA PRIMARY KEY,
    files BIGINT NOT NULL
);
INSERT INTO accounts SELECT owner, COUNT(*) FROM delegations GROUP BY owner;
CREATE INDEX delegations_deleted ON delegations (owner) WHERE serial = 9223372036854775807;
