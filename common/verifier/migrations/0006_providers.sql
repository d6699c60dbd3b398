-- The key server's list of storage servers, kept for when it is away. One that leaves the list keeps
-- its row, so that its copies can still be named.
CREATE TABLE providers (
    name   TEXT PRIMARY KEY,
    url    TEXT NOT NULL,
    party  BYTEA NOT NULL,
    listed BIGINT NOT NULL
);
