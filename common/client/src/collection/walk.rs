//! Going through a stored tree, or through two side by side.

use std::cmp::Ordering;

use holdproof_proto::v1::{self as pb, entry::Kind};

use super::{
    tree::{Listing, Next, Nodes, extend},
    work::Emit,
};
use crate::{error::Error, volume::download::Fault};

/// Gives all that is in a tree, each folder before what is in it.
pub(super) struct Walk {
    /// Within the collection: of the last entry, or of the folder that the last step was about.
    pub(super) path: Vec<u8>,
    root: Option<pb::Entry>,
    /// The folders that it is in, and the lengths of their paths.
    open: Vec<(Listing, usize)>,
}

pub(super) enum Step {
    /// If it is a folder, what is in it comes next, and then [`Step::Leave`].
    Entry(pb::Entry),
    Leave,
    /// Some of a folder's listing cannot be had.
    Lost(Fault),
}

/// How a path differs between two snapshots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Only the second has it.
    Added,
    /// It has another kind, content, mode, owner or extended attribute; or, unless it is a folder,
    /// another time.
    Changed,
    /// Only the first has it.
    Removed,
}

impl Walk {
    pub(super) fn new(root: pb::Entry, path: &[u8]) -> Self {
        Self { path: path.into(), root: Some(root), open: Vec::new() }
    }

    pub(super) fn next(&mut self, nodes: &mut dyn Nodes) -> Result<Option<Step>, Error> {
        let entry = match (self.root.take(), self.open.last_mut()) {
            (Some(root), _) => root,
            (None, None) => return Ok(None),
            (None, Some((listing, len))) => {
                self.path.truncate(*len);
                if let Next::Lost(_, fault) = listing.peek(nodes)? {
                    return Ok(Some(Step::Lost(fault)));
                }
                let Some(entry) = listing.take() else {
                    self.open.pop();
                    return Ok(Some(Step::Leave));
                };
                extend(&mut self.path, &entry.name);
                entry
            }
        };
        if entry.kind() == Kind::Folder {
            self.open.push((Listing::of(Some(&entry)), self.path.len()));
        }
        Ok(Some(Step::Entry(entry)))
    }

    /// Leaves at once the folder that has just been given, with no [`Step::Leave`].
    pub(super) fn skip(&mut self) {
        self.open.pop();
    }
}

/// See [`Change::Changed`].
pub(super) fn differs(old: &pb::Entry, new: &pb::Entry) -> bool {
    fn any(it: &pb::Entry) -> impl PartialEq {
        (it.kind, it.mode, it.user, it.group, &it.attributes)
    }
    fn own(it: &pb::Entry) -> impl PartialEq {
        (it.modified, it.modified_nanos, it.size, &it.parts, &it.target)
    }
    any(old) != any(new) || (new.kind() != Kind::Folder && own(old) != own(new))
}

/// Folders that the two trees share are not read.
pub(super) fn diff(
    nodes: &mut dyn Nodes,
    roots: [&pb::Entry; 2],
    each: Emit<'_, (Change, Vec<u8>)>,
) -> Result<(), Error> {
    let (mut open, mut path) = (vec![(roots.map(|it| Listing::of(Some(it))), 0)], Vec::new());
    while let Some(([old, new], len)) = open.last_mut() {
        let order = match (old.peek(nodes)?, new.peek(nodes)?) {
            (Next::Lost(_, fault), _) | (_, Next::Lost(_, fault)) => return Err(fault.into()),
            (Next::Item(old), Next::Item(new)) => old.name.cmp(&new.name),
            (Next::Item(_), Next::End) => Ordering::Less,
            (Next::End, _) => Ordering::Greater,
        };
        let (old, new) = (order.is_le().then(|| old.take()), order.is_ge().then(|| new.take()));
        let (old, new) = (old.flatten(), new.flatten());
        let (change, entry) = match (&old, &new) {
            (Some(old), Some(new)) => (differs(old, new).then_some(Change::Changed), new),
            (Some(old), None) => (Some(Change::Removed), old),
            (None, Some(new)) => (Some(Change::Added), new),
            (None, None) => {
                open.pop();
                continue;
            }
        };
        path.truncate(*len);
        extend(&mut path, &entry.name);
        change.map_or(Ok(()), |change| each((change, path.clone())))?;
        if old.as_ref().map(|it| &it.parts) != new.as_ref().map(|it| &it.parts) {
            open.push(([old, new].map(|it| Listing::of(it.as_ref())), path.len()));
        }
    }
    Ok(())
}
