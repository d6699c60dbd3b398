-- No audit is due before this.
ALTER TABLE delegations ADD COLUMN paused_until BIGINT NOT NULL DEFAULT 0;
