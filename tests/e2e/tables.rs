//! Record tables of several pages, which audits read only in part and changes write only in part.

use std::{fs::File, os::unix::fs::FileExt};

use crate::harness::{Cloud, Database, MIB, Owner, noise};

/// Its first and third pages have chunks of noise. The second has only a chunk of zeros, again and again.
fn store_three_pages(owner: &Owner) {
    let file = File::create(owner.dir.join("f")).unwrap();
    file.write_all_at(&noise(1, 2 * MIB), 0).unwrap();
    file.write_all_at(&noise(2, 2 * MIB), 530 * MIB as u64).unwrap();
    owner.file("put f", 0);
}

fn has_outline(database: &Database, table: &str) -> bool {
    database.numbers(&format!("SELECT page FROM {table} WHERE length(outline) > 99")) == [0]
}

#[test]
fn a_table_in_pages_is_audited_changed_and_held_to_its_root() {
    let cloud = Cloud::start();
    let (owner, server) = (cloud.owner(), &cloud.storage.database);
    store_three_pages(&owner);
    assert_eq!(server.numbers("SELECT page FROM table_pages ORDER BY page"), [0, 1, 2]);
    let (catalog, audit) =
        (owner.catalog(), |flags, code| owner.file(&format!("audit f {flags}"), code));
    let sample = audit("", 0);
    assert!(sample["blocks_checked"].as_u64() < sample["blocks_total"].as_u64());

    // An outline that is damaged, or that 0.1.0 never made, blames nobody and is made again.
    for (database, table) in [(server, "table_pages"), (&catalog, "watched_pages")] {
        for damage in ["NULL", "substr(outline, 1, 99)"] {
            assert!(has_outline(database, table));
            database.run(&format!("UPDATE {table} SET outline = {damage}"));
            audit("", 0);
        }
        assert!(has_outline(database, table));
    }

    // The first change moves every row, and the others only the last page's.
    owner.file("delegate f --every 1s", 0);
    owner.await_passes(1);
    owner.pipe("edit f --at 0 --insert -", &noise(3, 3 * MIB)).expect(0);
    for round in 4..6 {
        owner.pipe("append f -", &noise(round, 2 * MIB)).expect(0);
        assert!(has_outline(&cloud.auditor.database, "watched_pages"));
        audit("", 0);
        audit("--full", 0);
    }
    owner.await_passes(2);
    assert!(!owner.verdicts().contains(&"failed".into()));
    owner.file("revoke f", 0);

    // No block is in this page, and a recovery would fail without it.
    server.run("UPDATE table_pages SET content = substr(content, 37) WHERE page = 1");
    assert!(audit("--full", 3)["reason"].as_str().unwrap().contains("lacks the record table"));
    owner.file("repair f", 0);
    assert_eq!(owner.second_home(&cloud, 0).rows(), owner.rows());

    // A sample that surely has a block of the last chunk.
    let last = *owner.rows().iter().rev().nth(1).unwrap();
    cloud.store.delete(&cloud.object(last));
    assert_eq!(audit("", 3)["verdict"], "failed");

    catalog.run("UPDATE watched_pages SET content = substr(content, 37) WHERE page = 2");
    owner.run("audit f").expect(1).says("the database is damaged");
}
