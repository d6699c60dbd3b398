-- For an adopted chunk, the length of the recipe that its object has in place of ciphertext; else 0.
ALTER TABLE chunks ADD COLUMN recipe BIGINT NOT NULL DEFAULT 0;

-- The entries at the top of an adopted folder. While none of them is there, it counts as unmounted.
CREATE TABLE landmarks (
    holder BYTEA NOT NULL, -- whose chunks are made from it
    mark   BYTEA NOT NULL, -- a hash of the owner, the place, the folder and the entry's name
    PRIMARY KEY (holder, mark)
);
CREATE INDEX landmarks_by_mark ON landmarks (mark);
