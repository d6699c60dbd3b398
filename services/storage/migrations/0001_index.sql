-- A row outlives its file, to hold the owner's signed deletion.
CREATE TABLE files (
    id         BYTEA PRIMARY KEY,
    owner      BYTEA NOT NULL,
    scheme     TEXT NOT NULL,
    version    BIGINT NOT NULL, -- 0 until the first commit
    revoked    BIGINT NOT NULL, -- grants up to this serial are void
    deletion   BYTEA,
    touched_at BIGINT NOT NULL,
    holder     BYTEA NOT NULL,  -- whose chunks it has: its own id, or a row of `shared`
    charged    BIGINT NOT NULL DEFAULT 0, -- the bytes that it counts for, against its owner's quota
    read_until BIGINT NOT NULL DEFAULT 0 -- a long read keeps chunks that have left until then
);
CREATE INDEX files_by_owner ON files (owner, id);
CREATE INDEX files_sharing ON files (holder) WHERE holder <> id;
CREATE INDEX files_unfinished ON files (touched_at) WHERE version = 0 AND deletion IS NULL;

-- The sum of `charged` over each owner's files.
CREATE TABLE usage (
    owner   BYTEA PRIMARY KEY,
    charged BIGINT NOT NULL
);

CREATE TABLE versions (
    file     BYTEA NOT NULL,
    version  BIGINT NOT NULL,
    signed   BYTEA NOT NULL, -- the commit and its receipt
    manifest BYTEA NOT NULL,
    carry    BYTEA NOT NULL, -- what the scheme keeps of the chunks that have left
    charged  BIGINT NOT NULL, -- for the manifest and the record table
    PRIMARY KEY (file, version)
);

-- Chunks that the files of several owners may have. They go when the last such file does.
CREATE TABLE shared (
    holder BYTEA PRIMARY KEY, -- a hash of the scheme and the root
    signed BYTEA NOT NULL     -- the first commit, which says how to read the record table
);

-- Ownership challenges with their responses. Each is given to one file, and then deleted.
CREATE TABLE ownership (
    holder   BYTEA NOT NULL,
    seed     BYTEA NOT NULL,
    response BYTEA NOT NULL,
    claimant BYTEA UNIQUE,
    PRIMARY KEY (holder, seed)
);

CREATE TABLE attachments (
    holder   BYTEA NOT NULL, -- of the chunks that it goes with, or the owner whose files it serves
    digest   BYTEA NOT NULL,
    added_by BYTEA NOT NULL,
    added_at BIGINT NOT NULL,
    batch    BYTEA,
    content  BYTEA NOT NULL,
    PRIMARY KEY (holder, digest)
);

CREATE TABLE table_pages (
    holder  BYTEA NOT NULL,
    version BIGINT NOT NULL,
    page    BIGINT NOT NULL,
    content BYTEA NOT NULL,
    PRIMARY KEY (holder, version, page)
);

CREATE TABLE chunks (
    holder   BYTEA NOT NULL,
    id       BYTEA NOT NULL,
    len      BIGINT NOT NULL, -- of the ciphertext; the object also has the tags
    object   BYTEA NOT NULL,
    checksum BYTEA NOT NULL,  -- BLAKE3(id || tags), and so of the whole object
    expires  BIGINT,          -- set while it is not in the current version
    PRIMARY KEY (holder, id)
);
CREATE INDEX chunks_spare ON chunks (expires) WHERE expires IS NOT NULL;

-- Every object that may exist and that `chunks` does not name.
CREATE TABLE garbage (
    object     BYTEA PRIMARY KEY,
    not_before BIGINT NOT NULL,
    claimed    BIGINT NOT NULL -- 1 once a collector may have deleted it
);
CREATE INDEX garbage_due ON garbage (not_before);
