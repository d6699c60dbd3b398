ALTER TABLE delegations ADD COLUMN provider TEXT NOT NULL DEFAULT 'storage';
-- In each volume of a further copy: the id of the same volume in the first copy, and of that copy's
-- first volume. They are its owner's word, and so count only among that owner's rows.
ALTER TABLE delegations ADD COLUMN original BYTEA;
ALTER TABLE delegations ADD COLUMN item BYTEA;
-- Only while its grant heals. It is empty in a first copy.
ALTER TABLE delegations ADD COLUMN mask BYTEA;
CREATE INDEX delegations_by_original ON delegations (original) WHERE original IS NOT NULL;

-- The volumes that are to be healed. A row changes only while the volume's delegation is locked.
CREATE TABLE healings (
    file        BYTEA PRIMARY KEY,
    began       BIGINT NOT NULL,
    reason      TEXT NOT NULL,
    due_at      BIGINT NOT NULL,
    attempts    BIGINT NOT NULL DEFAULT 0,
    checking    BIGINT NOT NULL DEFAULT 0, -- 1 if all that is left is the check of every byte
    quiet_until BIGINT,                    -- until then no alert tells of the damage
    trouble     TEXT                       -- what stopped the last attempt
);

-- A chunk is entered before it is sent, so that a crash hides none.
CREATE TABLE healed_chunks (
    file   BYTEA NOT NULL,
    chunk  BYTEA NOT NULL,
    source TEXT NOT NULL,
    PRIMARY KEY (file, chunk)
);

ALTER TABLE changes ADD COLUMN provider TEXT NOT NULL DEFAULT 'storage';
ALTER TABLE changes ADD COLUMN item BYTEA;
ALTER TABLE changes ADD COLUMN healing TEXT; -- JSON
