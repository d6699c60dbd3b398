//! Feeding a prover straight from a folder of objects.
//!
//! A few threads each take the next chunk, and read it in pieces that stay in the processor's cache.
//! That spares each chunk two trips between threads, and a buffer of its own.

use std::{
    io,
    ops::Range,
    os::unix::fs::FileExt,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
};

use futures::{FutureExt, TryStreamExt, stream::FuturesUnordered};
use holdproof_records::recipe::Window;
use holdproof_runtime::blocking;
use holdproof_schemes::{Geometry, Proving, Run, Span};
use tonic::Status;

use crate::{
    Server,
    adopted::recipe_of,
    index::chunks::Stored,
    objects::{self, Folder},
    places::Places,
};

const PIECE: u64 = 128 << 10;
/// A sample is many small reads, which wait on the disk. Large ones keep the processor busy.
const SEEKS_AT_ONCE: usize = 16;

/// What a proof needs of one chunk.
pub(crate) struct Wanted {
    pub(crate) stored: Option<Stored>,
    pub(crate) spans: Vec<Span>,
}

struct Scan {
    folder: Arc<Folder>,
    places: Arc<Places>,
    geometry: Geometry,
    prover: Arc<dyn Proving>,
    waiting: Mutex<std::vec::IntoIter<Wanted>>,
}

impl Wanted {
    pub(crate) fn bytes(&self) -> u64 {
        let ranges = self.spans.iter().flat_map(|span| [&span.data, &span.tags]);
        ranges.map(|range| range.end - range.start).sum()
    }
}

impl Server {
    /// Gives back the chunks that the prover has seen nothing of: those that seem to be lost, or
    /// all of them if the store is no folder.
    pub(crate) async fn scan(
        &self,
        geometry: Geometry,
        prover: &Arc<dyn Proving>,
        wanted: Vec<Wanted>,
    ) -> Result<Vec<Wanted>, Status> {
        let Some(folder) = self.objects.folder().cloned() else { return Ok(wanted) };
        let large = wanted.iter().map(Wanted::bytes).sum::<u64>() > PIECE * wanted.len() as u64;
        let threads = if large { self.cores } else { SEEKS_AT_ONCE }.min(wanted.len());
        let waiting = wanted.into_iter().into();
        let (places, prover) = (self.places.clone(), prover.clone());
        let scan = Arc::new(Scan { folder, places, geometry, prover, waiting });
        // The threads hold it weakly, so they stop when the call is given up.
        let start = |scan: Weak<Scan>| blocking(move || Scan::work(&scan)).boxed();
        let threads: FuturesUnordered<_> =
            (0..threads).map(|_| start(Arc::downgrade(&scan))).collect();
        let mut done = threads.try_concat();
        loop {
            let before = scan.waiting().len();
            match tokio::time::timeout(self.objects.timeout, &mut done).await {
                Ok(left) => return left.map_err(objects::failed),
                Err(_) if scan.waiting().len() == before => return Err(objects::too_slow()),
                Err(_) => {}
            }
        }
    }
}

impl Scan {
    fn work(scan: &Weak<Self>) -> io::Result<Vec<Wanted>> {
        let (mut left, mut buffers) = (Vec::new(), Default::default());
        while let Some(scan) = scan.upgrade() {
            let Some(wanted) = scan.waiting().next() else { break };
            if !scan.feed(&wanted, &mut buffers)? {
                left.push(wanted);
            }
        }
        Ok(left)
    }

    /// False if the object is not there whole. Once a piece has been fed, any trouble is an error:
    /// feeding it a second time would make an honest proof wrong.
    fn feed(&self, wanted: &Wanted, [data, tags]: &mut [Vec<u8>; 2]) -> io::Result<bool> {
        let Some(stored @ Stored { row, object, .. }) = wanted.stored else { return Ok(false) };
        let size = u64::from(stored.kept()) + self.geometry.tags_len(row.len);
        let Some(file) = self.folder.object(object, size)? else { return Ok(false) };
        let read = |range: Range<u64>, buffer: &mut Vec<u8>| {
            let len = (range.end - range.start) as usize;
            buffer.resize(buffer.len().max(len), 0);
            file.read_exact_at(&mut buffer[..len], range.start).map(|()| len)
        };
        if stored.recipe > 0 {
            let len = read(0..size, tags)?;
            return Ok(self.feed_adopted(stored, &wanted.spans, &tags[..len], data).is_some());
        }
        for span in &wanted.spans {
            read(span.tags.clone(), tags)?;
            for piece in span.pieces(self.geometry, PIECE) {
                let len = read(piece.data, data)?;
                let [from, to] =
                    [piece.tags.start, piece.tags.end].map(|at| (at - span.tags.start) as usize);
                let Span { position, index, count, .. } = piece;
                self.prover.absorb(Run {
                    position,
                    index,
                    count,
                    data: &data[..len],
                    tags: &tags[from..to],
                });
            }
        }
        Ok(true)
    }

    /// Feeds all of it or nothing, so that any trouble can be left to the way that tells what it is.
    fn feed_adopted(
        &self,
        stored: Stored,
        spans: &[Span],
        object: &[u8],
        data: &mut Vec<u8>,
    ) -> Option<()> {
        let (recipe, tags) = object.split_at(stored.recipe as usize);
        let recipe = recipe_of(stored, recipe)?;
        let place = self.places.offered(&recipe.folder().place, recipe.owner()).ok()?;
        let windows = Vec::from_iter(spans.iter().map(|span| recipe.window(&span.data)));
        data.resize(data.len().max(windows.iter().map(Window::room).sum()), 0);
        let (mut rest, mut made) = (&mut data[..], Vec::new());
        for (span, window) in spans.iter().zip(&windows) {
            let buffer = rest.split_off_mut(..window.room())?;
            (place.fill_now(&recipe, window, buffer) && recipe.encrypt(window, buffer))
                .then_some(())?;
            made.push(&buffer[window.find(&span.data)]);
        }
        for (&Span { position, index, count, tags: ref range, .. }, data) in spans.iter().zip(made)
        {
            let [from, to] =
                [range.start, range.end].map(|at| at as usize - stored.row.len as usize);
            self.prover.absorb(Run { position, index, count, data, tags: &tags[from..to] });
        }
        Some(())
    }

    fn waiting(&self) -> MutexGuard<'_, std::vec::IntoIter<Wanted>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
