//! Going through a stored tree, or through two side by side.

use std::cmp::Ordering;

use holdproof_proto::v1::{self as pb, entry::Kind};

use super::{
    tree::{Listing, MAX_DEPTH, Next, Nodes, extend},
    work::Emit,
};
use crate::{
    error::{Error, malformed},
    volume::download::Fault,
};

/// Gives all that is in a tree, each folder before what is in it.
pub(super) struct Walk {
    /// Within the collection: of the last entry, or of the folder that the last step was about.
    pub(super) path: Vec<u8>,
    root: Option<pb::Entry>,
    /// The folders that it is in, and the lengths of their paths.
    open: Vec<(Listing, usize)>,
    /// How many more entries the root has said that there are.
    left: u64,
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
        Self { path: path.into(), left: root.entries, root: Some(root), open: Vec::new() }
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
                count(&mut self.left, self.open.len())?;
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

/// Takes one entry, in so many folders, from those that are `left`. Folders can share a listing, so a few
/// could stand for any number.
fn count(left: &mut u64, depth: usize) -> Result<(), Error> {
    *left =
        left.checked_sub(1).filter(|_| depth <= MAX_DEPTH).ok_or_else(|| malformed("listing"))?;
    Ok(())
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
    let mut left = roots[0].entries.saturating_add(roots[1].entries);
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
        count(&mut left, open.len())?;
        change.map_or(Ok(()), |change| each((change, path.clone())))?;
        if old.as_ref().map(|it| &it.parts) != new.as_ref().map(|it| &it.parts) {
            open.push(([old, new].map(|it| Listing::of(it.as_ref())), path.len()));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::{
        super::tree::{ListingBuilder, tests::Memory},
        *,
    };

    #[test]
    fn a_tree_is_refused_once_it_is_too_deep_or_has_more_than_it_says() {
        for (depth, names, says, is_read) in [
            (MAX_DEPTH, "a", MAX_DEPTH, true),
            (MAX_DEPTH + 1, "a", 9999, false),
            (3, "ab", 14, true),
            (60, "ab", 999, false),
        ] {
            let (mut memory, folder) =
                (Memory::default(), pb::Entry { kind: Kind::Folder.into(), ..Default::default() });
            let mut root = folder.clone();
            for _ in 0..depth {
                let mut listing = ListingBuilder::default();
                for name in names.bytes() {
                    listing
                        .push(&mut memory, pb::Entry { name: vec![name], ..root.clone() })
                        .unwrap();
                }
                root = listing.finish(&mut memory, folder.clone()).unwrap();
            }
            root.entries = says as u64;
            let mut walk = Walk::new(root.clone(), b"");
            let mut steps = std::iter::from_fn(|| walk.next(&mut memory).transpose()).take(20_000);
            assert_eq!(steps.all(|step| step.is_ok()), is_read, "{depth}");
            assert_eq!(
                diff(&mut memory, [&folder, &root], &|_| Ok(())).is_ok(),
                is_read,
                "{depth}"
            );
        }
    }
}
