-- Beside the first of several pages: an `Outline`, then its BLAKE3 hash.
ALTER TABLE watched_pages ADD COLUMN outline BYTEA;
