//! A go-between for an owner and the server of a place.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use holdproof_proto::v1 as pb;
use holdproof_runtime::Role;
use prost::Message;

use crate::harness::{
    Cloud, Owner,
    relay::{Relay, lost, reply_once},
};

pub(super) struct Meter {
    _relay: Relay,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    downloaded: AtomicU64,
    /// Which calls are counted, and how many of them are still passed on.
    left: Mutex<Option<(&'static str, u64)>>,
    freezes_stamps: AtomicBool,
    before_a_folder: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Meter {
    pub(super) fn start(cloud: &Cloud, owner: &mut Owner) -> Self {
        let relay = Relay::start(&cloud.storage, &[owner.identity()]);
        let state = Arc::<State>::default();
        let shared = state.clone();
        relay.on(move |mut call| {
            let state = shared.clone();
            async move {
                match &mut *state.left.lock().unwrap() {
                    Some((start, 0)) if call.method.starts_with(*start) => return lost(),
                    Some((start, left)) if call.method.starts_with(*start) => *left -= 1,
                    _ => {}
                }
                match &call.method[..] {
                    "ReadPlace" => {
                        let asked = call.message::<pb::ReadPlaceRequest>().await.unwrap();
                        let ranges = asked.ranges.iter().filter(|_| asked.hash_key.is_empty());
                        state
                            .downloaded
                            .fetch_add(ranges.map(|it| u64::from(it.len)).sum(), SeqCst);
                    }
                    "ListPlace" if state.freezes_stamps.load(SeqCst) => {
                        let mut page =
                            pb::ListPlaceResponse::decode(&call.honest_answer().await[..]).unwrap();
                        page.entries.iter_mut().for_each(|entry| entry.stamp = 1);
                        return reply_once(page.encode_to_vec());
                    }
                    "ListPlace" => {
                        let asked = call.message::<pb::ListPlaceRequest>().await.unwrap();
                        let is_below = !asked.folder.unwrap().path.is_empty();
                        let change = state.before_a_folder.lock().unwrap().take_if(|_| is_below);
                        change.into_iter().for_each(|change| change());
                    }
                    _ => {}
                }
                call.pass().await
            }
        });
        owner.redirect(Role::Storage, &relay.url);
        Self { _relay: relay, state }
    }

    /// The bytes of files that the owner has asked for since the last call.
    pub(super) fn downloaded(&self) -> usize {
        self.state.downloaded.swap(0, SeqCst) as usize
    }

    /// Runs `work`. Of the calls whose names have this start, it loses each one after so many.
    pub(super) fn breaking<T>(
        &self,
        start: &'static str,
        after: u64,
        work: impl FnOnce() -> T,
    ) -> T {
        *self.state.left.lock().unwrap() = Some((start, after));
        let result = work();
        *self.state.left.lock().unwrap() = None;
        result
    }

    /// Makes this change once, when the top has been listed and a folder below it is about to be.
    pub(super) fn before_a_folder(&self, change: impl FnOnce() + Send + 'static) {
        *self.state.before_a_folder.lock().unwrap() = Some(Box::new(change));
    }

    /// From now on any change looks like rot, which moves no time of a file.
    pub(super) fn freeze_stamps(&self) {
        self.state.freezes_stamps.store(true, SeqCst);
    }
}
