//! Plain ways to do a part of the work, against which ours is measured.

use std::{
    fs::{self, File},
    hint::black_box,
    io::Write,
    path::Path,
    time::{Duration, Instant},
};

use holdproof_proto::v1::{NegotiateRequest, storage_client::StorageClient};
use holdproof_records::random;
use holdproof_runtime::{Identity, Role};
use rug::{Integer, integer::Order};

use crate::Fallible;

/// The file is in memory before the clock starts, and no number is allocated in the loop.
pub(crate) fn multiply(file: &Path) -> Fallible<Duration> {
    let (data, mut block) = (fs::read(file)?, [[0; 8]; 48]);
    let order = Integer::from_digits(&random::<384>(), Order::Lsf) | (Integer::from(1) << 3071) | 1;
    let (mut product, mut factor, started) = (Integer::from(1), Integer::new(), Instant::now());
    for segment in data.chunks(375) {
        block[0] = [2; 8];
        block[1..].as_flattened_mut()[..segment.len()].copy_from_slice(segment);
        factor.assign_digits(&block.map(u64::from_le_bytes), Order::Lsf);
        product *= &factor;
        product %= &order;
    }
    let elapsed = started.elapsed();
    // With an order that has only small factors it would reach zero, and the loop would do nothing.
    if black_box(product) == 0 { Err("the product is zero".into()) } else { Ok(elapsed) }
}

pub(crate) fn fsync(folder: &Path, count: u32) -> Fallible<Duration> {
    fs::create_dir(folder)?;
    let (content, started) = (random::<4096>(), Instant::now());
    for number in 0..count {
        let mut file = File::create_new(folder.join(number.to_string()))?;
        file.write_all(&content)?;
        file.sync_all()?;
    }
    Ok(started.elapsed())
}

/// `Negotiate` touches neither the database nor the store.
pub(crate) fn calls(home: &Path) -> Fallible<f64> {
    const CALLS: u32 = 5000;
    tokio::runtime::Runtime::new()?.block_on(async {
        let owner = Identity::load(home, Role::Owner)?;
        let mut client = StorageClient::new(
            owner.link(Role::Storage, &owner.endpoints.storage_url)?.transport(),
        );
        client.negotiate(NegotiateRequest::default()).await?;
        let started = Instant::now();
        for _ in 0..CALLS {
            client.negotiate(NegotiateRequest::default()).await?;
        }
        Ok(f64::from(CALLS) / started.elapsed().as_secs_f64())
    })
}
