-- A holder has one record table. Without the version in their key, its pages can outlast a change.
ALTER TABLE table_pages RENAME TO versioned_pages;
CREATE TABLE table_pages (
    holder  BYTEA NOT NULL,
    page    BIGINT NOT NULL,
    content BYTEA NOT NULL,
    outline BYTEA, -- beside the first of several pages: an `Outline`, then its BLAKE3 hash
    PRIMARY KEY (holder, page)
);
INSERT INTO table_pages SELECT holder, page, content, NULL FROM versioned_pages AS old
    WHERE version = (SELECT MAX(version) FROM versioned_pages WHERE holder = old.holder);
DROP TABLE versioned_pages;
