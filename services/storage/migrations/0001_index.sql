-- A row outlives its file, to hold the owner's signed deletion.
CREATE TABLE files (
    id         BYTEA PRIMARY KEY,
    owner      BYTEA NOT NULL,
    scheme     TEXT NOT NULL,
    version    BIGINT NOT NULL, -- 0 until the first commit
    revoked    BIGINT NOT NULL, -- grants up to this serial are void
    deletion   BYTEA,
    touched_at BIGINT NOT NULL
);
CREATE INDEX files_unfinished ON files (touched_at) WHERE version = 0 AND deletion IS NULL;

CREATE TABLE versions (
    file     BYTEA NOT NULL,
    version  BIGINT NOT NULL,
    signed   BYTEA NOT NULL, -- the commit and its receipt
    manifest BYTEA NOT NULL,
    PRIMARY KEY (file, version)
);

CREATE TABLE table_pages (
    file    BYTEA NOT NULL,
    version BIGINT NOT NULL,
    page    BIGINT NOT NULL,
    content BYTEA NOT NULL,
    PRIMARY KEY (file, version, page)
);

CREATE TABLE chunks (
    file     BYTEA NOT NULL,
    id       BYTEA NOT NULL,
    len      BIGINT NOT NULL, -- of the ciphertext; the object also has the tags
    object   BYTEA NOT NULL,
    checksum BYTEA NOT NULL,  -- BLAKE3(id || tags), and so of the whole object
    PRIMARY KEY (file, id)
);

-- Every object that may exist and that `chunks` does not name.
CREATE TABLE garbage (
    object     BYTEA PRIMARY KEY,
    not_before BIGINT NOT NULL,
    claimed    BIGINT NOT NULL -- 1 once a collector may have deleted it
);
CREATE INDEX garbage_due ON garbage (not_before);
