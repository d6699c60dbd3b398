-- An invite is spent once it has a row here. Unspent invites are certificates, and need none.
CREATE TABLE enrolments (
    invite      BYTEA PRIMARY KEY,
    party       BYTEA NOT NULL,
    role        TEXT NOT NULL,
    enrolled_at BIGINT NOT NULL
);

-- An owner's OPRF allowance is whole again at this time, in microseconds.
CREATE TABLE allowances (
    owner    BYTEA PRIMARY KEY,
    whole_at BIGINT NOT NULL
);

-- The last subset leased under each name. Names say nothing of files or of who asked.
CREATE TABLE leases (
    name   BYTEA PRIMARY KEY,
    subset BIGINT NOT NULL
);
