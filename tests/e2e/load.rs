//! Many owners at once, on Postgres.

use std::sync::Barrier;

use crate::harness::{Backends, Cloud, MIB, noise};

const OWNERS: usize = 32;

#[test]
fn thirty_two_owners_at_once_get_no_wrong_verdict() {
    let cloud = Cloud::start_with(Backends { postgres: true, s3: false }, |_| {});
    let owners: Vec<_> = (0..OWNERS).map(|_| cloud.owner()).collect();
    let start = Barrier::new(OWNERS);
    let story = |number: usize| {
        let (owner, victim) = (&owners[number], number % 8 == 7);
        let (flags, size) = match number {
            0..3 => (["--scheme capdp", "--scheme zss", "--scheme bls"][number], MIB),
            3 => ("--scheme sampling --tokens 500", MIB / 4),
            4..7 => ("--dedup", MIB),
            _ => ("", 8 * MIB),
        };
        let mut content = noise(if flags == "--dedup" { 99 } else { number as u64 }, size);
        owner.write("f", &content);
        start.wait();
        owner.file(&format!("put f {flags}"), 0);
        owner.file("delegate f --every 4s", 0);
        if flags.is_empty() {
            content.splice(MIB..MIB, *b"inserted");
            owner.write("f", &content);
            owner.file("update f f", 0);
        }
        owner.assert_holds("f", &content);
        assert_eq!(owner.file("audit f", 0)["verdict"], "passed");
        if victim {
            cloud.store.delete(&cloud.object(owner.rows()[0]));
            assert_eq!(owner.file("audit f --full", 3)["verdict"], "failed");
        } else {
            owner.await_passes(1);
            assert_eq!(owner.status()["audits_failed"], 0);
        }
    };
    std::thread::scope(|threads| {
        (0..OWNERS).for_each(|number| _ = threads.spawn(move || story(number)))
    });

    let peaks =
        [&cloud.storage, &cloud.auditor, &cloud.keys].map(|service| service.peak_memory() / MIB);
    println!("peak MiB of storage, auditor and keys: {peaks:?}");
    assert!(peaks[0] < 768 && peaks[1] < 128 && peaks[2] < 128, "{peaks:?}");
}
