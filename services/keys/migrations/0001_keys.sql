-- An invite is spent or revoked once it has a row here. Until then it is a certificate, and needs none.
CREATE TABLE enrolments (
    id          BYTEA PRIMARY KEY,
    party       BYTEA,           -- absent if the invite was revoked before it was spent
    role        TEXT NOT NULL,
    label       TEXT NOT NULL,
    enrolled_at BIGINT NOT NULL,
    revoked_at  BIGINT
);
CREATE INDEX enrolments_revoked ON enrolments (id) WHERE revoked_at IS NOT NULL;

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
