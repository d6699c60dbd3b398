-- In each volume of a collection, the id of its first. Only that one has a name: the others go by a
-- zero byte and their number in 4 bytes, big-endian, and then their id.
ALTER TABLE files ADD COLUMN collection BYTEA;
CREATE INDEX files_by_collection ON files (collection) WHERE collection IS NOT NULL;
