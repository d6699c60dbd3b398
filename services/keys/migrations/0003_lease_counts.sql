-- How many rows of `leases` each party has made, since this table has been there. Which ones is not kept.
CREATE TABLE lease_counts (
    party BYTEA PRIMARY KEY,
    names BIGINT NOT NULL
);
