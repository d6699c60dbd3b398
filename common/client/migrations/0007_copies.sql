ALTER TABLE files ADD COLUMN provider TEXT NOT NULL DEFAULT 'storage';
-- Once an item has copies: in each of their volumes, the id of the same volume in the first copy. One
-- copy has the name, and the others go by five zero bytes and their id.
ALTER TABLE files ADD COLUMN original BYTEA;
-- A version that another copy is known to have had, and that a recovery found in none.
ALTER TABLE files ADD COLUMN lost_by_another BIGINT;
CREATE INDEX files_by_original ON files (original) WHERE original IS NOT NULL;

-- The chunk ids that each copy of a file had, in each generation that some copy still has. They only
-- spare a copy that is behind the download of all that it has already.
CREATE TABLE past_tables (
    file       BYTEA NOT NULL,
    generation BYTEA NOT NULL,
    chunks     BYTEA NOT NULL, -- joined, and then their BLAKE3 hash
    PRIMARY KEY (file, generation)
);

-- Volumes that were removed while their provider was away.
CREATE TABLE undeleted (
    file     BYTEA PRIMARY KEY,
    provider TEXT NOT NULL,
    -- If set, the volume is kept should its copy's first volume, `head`, have a later version than this.
    head     BYTEA,
    version  BIGINT
);
