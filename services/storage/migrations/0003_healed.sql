-- 1 if the object came from an auditor, whose tags nothing here can check.
ALTER TABLE chunks ADD COLUMN healed BIGINT NOT NULL DEFAULT 0;
