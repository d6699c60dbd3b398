-- For each volume of a collection but its first, the id of that. The first one's row has the name
-- and the webhook, and its `told` is of them all.
ALTER TABLE delegations ADD COLUMN collection BYTEA;
CREATE INDEX delegations_by_collection ON delegations (collection) WHERE collection IS NOT NULL;
