-- The owner's rows of `files` that are there for good: those with a deletion, or only a revocation.
ALTER TABLE usage ADD COLUMN deleted BIGINT NOT NULL DEFAULT 0;
INSERT INTO usage (owner, charged) SELECT DISTINCT owner, 0 FROM files WHERE owner NOT IN (SELECT owner FROM usage);
UPDATE usage SET deleted = (
    SELECT COUNT(*) FROM files
    WHERE files.owner = usage.owner AND (deletion IS NOT NULL OR (version = 0 AND revoked > 0))
);

-- The total that room for repairs is reckoned from, and the quota then. While that quota holds and the
-- owner is over it, the total never rises, so one repair's room is no base for the next.
ALTER TABLE usage ADD COLUMN before_repair BIGINT;
ALTER TABLE usage ADD COLUMN quota_then BIGINT;

-- The repairs under way. Each lets its owner pass its quota.
CREATE TABLE repairs (
    owner   BYTEA NOT NULL,
    file    BYTEA NOT NULL,
    ends    BIGINT NOT NULL,
    of_loss BIGINT NOT NULL, -- 1 if the server has seen the loss for itself
    PRIMARY KEY (owner, file)
);

-- The holders that no file has any more, and whose rows the collector has yet to remove.
CREATE TABLE released (
    holder BYTEA PRIMARY KEY
);
