-- A `SeenLog`: what the auditor's log adds up to, as far as `log_number`.
ALTER TABLE files ADD COLUMN log_seen BYTEA;
-- When the auditor last accepted the file, on its clock.
ALTER TABLE files ADD COLUMN delegated_at BIGINT;
-- The time of a check of every byte that a recovery took from the auditor, with no log to show for it.
ALTER TABLE files ADD COLUMN hearsay_pass BIGINT;
