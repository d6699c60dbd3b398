-- The name of a storage server, unless that is `storage`.
ALTER TABLE enrolments ADD COLUMN provider TEXT;
