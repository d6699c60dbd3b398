-- An invite is spent once it has a row here. Unspent invites are certificates, and need none.
CREATE TABLE enrolments (
    invite      BYTEA PRIMARY KEY,
    party       BYTEA NOT NULL,
    role        TEXT NOT NULL,
    enrolled_at BIGINT NOT NULL
);
