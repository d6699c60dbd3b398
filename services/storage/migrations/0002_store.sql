-- Which object store this database goes with. It has one row, once that is known.
CREATE TABLE store (
    one    BIGINT PRIMARY KEY,
    id     BYTEA NOT NULL,
    marked BIGINT NOT NULL, -- 1 once the store has its marker
    since  BIGINT NOT NULL  -- no receipt from before this time was given with this database
);
