//! Listings, and lists of parts: building them from pieces, and reading them back.
//!
//! Both are cut where their content says, so a small change to a huge one makes few new pieces.

use std::vec;

use holdproof_proto::v1::{self as pb, entry::Kind};
use prost::Message;

use super::piece::{Found, PieceId, Sort};
use crate::{
    error::{Error, malformed},
    volume::download::Fault,
};

const MIN_PARTS: usize = 16;
const MAX_PARTS: usize = 256;
const MIN_PAGE: usize = 8 << 10;
const MAX_PAGE: usize = 256 << 10;
/// Past the least size, one part or entry in this many ends its node.
const END_ONE_IN: u8 = 64;
/// Lists within lists. With `MIN_PARTS` in each, no file needs more.
const MAX_NESTING: usize = 17;
/// Of one folder. Each has 8 KiB of entries or more.
const MAX_PAGES: u64 = 1 << 20;
/// Folders within folders.
pub(super) const MAX_DEPTH: usize = 4096;

pub(super) trait Nodes {
    fn node(&mut self, id: PieceId) -> Result<Found<pb::Node>, Error>;
}

pub(super) trait Sink {
    /// Keeps a piece, unless it has it.
    fn put(&mut self, sort: Sort, piece: &[u8]) -> Result<PieceId, Error>;
}

/// The parts so far. Each level has nodes of the one before it.
#[derive(Clone, Default)]
pub(super) struct PartsBuilder(Vec<Vec<pb::Part>>);

/// A folder's entries so far, which come in the order of their names.
#[derive(Clone, Default)]
pub(super) struct ListingBuilder {
    pages: PartsBuilder,
    page_count: u64,
    /// An encoded `Node`. Two of those, joined, are one with the entries of both.
    page: Vec<u8>,
    size: u64,
    entries: u64,
}

pub(super) enum Next<T> {
    Item(T),
    /// The node that this part stands for cannot be had. What follows it may be.
    Lost(pb::Part, Fault),
    End,
}

/// Goes through the parts of a file or a folder, with nested ones spelled out.
#[derive(Default)]
pub(super) struct Parts {
    levels: Vec<vec::IntoIter<pb::Part>>,
    /// The bytes of a file, or the pages of a folder, that may still come. Nodes can be shared, so a few
    /// could stand for any number.
    left: u64,
}

/// Goes through a folder's entries.
#[derive(Default)]
pub(super) struct Listing {
    pages: Parts,
    page: vec::IntoIter<pb::Entry>,
    /// The last name of the pages so far.
    last: Vec<u8>,
}

impl PartsBuilder {
    pub(super) fn push(&mut self, sink: &mut dyn Sink, mut part: pb::Part) -> Result<(), Error> {
        for level in 0.. {
            if self.0.len() == level {
                self.0.push(Vec::new());
            }
            let (parts, marked) = (&mut self.0[level], ends(&part.piece));
            parts.push(part);
            if parts.len() < MAX_PARTS && !(marked && parts.len() >= MIN_PARTS) {
                break;
            }
            part = nest(sink, std::mem::take(parts))?;
        }
        Ok(())
    }

    pub(super) fn finish(self, sink: &mut dyn Sink) -> Result<Vec<pb::Part>, Error> {
        self.0.into_iter().try_fold(Vec::new(), |lower, mut parts| {
            parts.extend(if lower.len() > 1 { vec![nest(sink, lower)?] } else { lower });
            Ok(parts)
        })
    }
}

fn nest(sink: &mut dyn Sink, parts: Vec<pb::Part>) -> Result<pb::Part, Error> {
    let len = parts.iter().map(|part| part.len).sum();
    let id = sink.put(Sort::Node, &pb::Node { parts, entries: Vec::new() }.encode_to_vec())?;
    Ok(pb::Part { piece: id.0.into(), len, nested: true })
}

fn ends(hash: &[u8]) -> bool {
    hash.first().is_some_and(|byte| byte % END_ONE_IN == 0)
}

impl ListingBuilder {
    pub(super) fn push(&mut self, sink: &mut dyn Sink, entry: pb::Entry) -> Result<(), Error> {
        self.size = self.size.saturating_add(entry.size);
        self.entries += 1 + entry.entries;
        let marked = self.page.len() >= MIN_PAGE && ends(blake3::hash(&entry.name).as_bytes());
        self.page.extend(pb::Node { entries: vec![entry], parts: Vec::new() }.encode_to_vec());
        if marked || self.page.len() >= MAX_PAGE { self.end_page(sink) } else { Ok(()) }
    }

    /// Gives `folder` this listing.
    pub(super) fn finish(
        mut self,
        sink: &mut dyn Sink,
        folder: pb::Entry,
    ) -> Result<pb::Entry, Error> {
        if !self.page.is_empty() {
            self.end_page(sink)?;
        }
        let Self { pages, size, entries, .. } = self;
        Ok(pb::Entry { parts: pages.finish(sink)?, size, entries, ..folder })
    }

    fn end_page(&mut self, sink: &mut dyn Sink) -> Result<(), Error> {
        self.page_count += 1;
        if self.page_count > MAX_PAGES {
            return Err(Error::CollectionTooLarge);
        }
        let id = sink.put(Sort::Node, &std::mem::take(&mut self.page))?;
        self.pages.push(sink, pb::Part { piece: id.0.into(), len: 0, nested: false })
    }
}

impl Parts {
    pub(super) fn of(entry: &pb::Entry) -> Self {
        let left =
            if entry.kind() == Kind::Folder { MAX_PAGES.min(entry.entries) } else { entry.size };
        Self { levels: vec![entry.parts.clone().into_iter()], left }
    }

    pub(super) fn next(&mut self, nodes: &mut dyn Nodes) -> Result<Next<pb::Part>, Error> {
        while let Some(level) = self.levels.last_mut() {
            let Some(part) = level.next() else {
                self.levels.pop();
                continue;
            };
            let node = part.nested.then(|| nodes.node(PieceId::parse(&part.piece)?)).transpose()?;
            if !matches!(node, Some(Ok(_))) {
                let left = self.left.checked_sub(part.len.max(1));
                self.left = left.ok_or_else(|| malformed("listing"))?;
            }
            match node {
                None => return Ok(Next::Item(part)),
                Some(Err(fault)) => return Ok(Next::Lost(part, fault)),
                Some(Ok(node)) if node.parts.is_empty() || self.levels.len() >= MAX_NESTING => {
                    return Err(malformed("listing"));
                }
                Some(Ok(node)) => self.levels.push(node.parts.into_iter()),
            }
        }
        Ok(Next::End)
    }
}

impl Listing {
    /// Empty for anything but a folder.
    pub(super) fn of(entry: Option<&pb::Entry>) -> Self {
        let folder = entry.filter(|entry| entry.kind() == Kind::Folder);
        Self { pages: folder.map(Parts::of).unwrap_or_default(), ..Self::default() }
    }

    /// The next entry, which stays the next.
    pub(super) fn peek(&mut self, nodes: &mut dyn Nodes) -> Result<Next<&pb::Entry>, Error> {
        while self.page.len() == 0 {
            let part = match self.pages.next(nodes)? {
                Next::Item(part) => part,
                Next::Lost(part, fault) => return Ok(Next::Lost(part, fault)),
                Next::End => return Ok(Next::End),
            };
            match page(nodes, &part, &mut self.last)? {
                Ok(entries) => self.page = entries.into_iter(),
                Err(fault) => return Ok(Next::Lost(part, fault)),
            }
        }
        Ok(Next::Item(&self.page.as_slice()[0]))
    }

    /// The entry that has just been peeked at.
    pub(super) fn take(&mut self) -> Option<pb::Entry> {
        self.page.next()
    }

    /// Moves past `name`, and gives its entry. `passed` sees those before it. Lost pages are skipped.
    pub(super) fn seek(
        &mut self,
        nodes: &mut dyn Nodes,
        name: Option<&[u8]>,
        mut passed: impl FnMut(&pb::Entry),
    ) -> Result<Option<pb::Entry>, Error> {
        loop {
            match self.peek(nodes)? {
                Next::Item(entry) if name.is_none_or(|name| entry.name[..] < *name) => {
                    passed(entry)
                }
                Next::Item(entry) if name == Some(&entry.name) => return Ok(self.take()),
                Next::Item(_) | Next::End => return Ok(None),
                Next::Lost(..) => continue,
            }
            self.take();
        }
    }
}

/// Each name must be one part of a path, and follow the `last`. So no two entries have one place,
/// and none leads out of its folder.
fn page(
    nodes: &mut dyn Nodes,
    part: &pb::Part,
    last: &mut Vec<u8>,
) -> Result<Found<Vec<pb::Entry>>, Error> {
    let node = nodes.node(PieceId::parse(&part.piece)?)?;
    for pb::Entry { name, kind, .. } in node.iter().flat_map(|node| &node.entries) {
        let is_plain =
            !matches!(&name[..], b"." | b"..") && !name.contains(&0) && !name.contains(&b'/');
        if !is_plain || name <= last || Kind::try_from(*kind).is_err() {
            return Err(malformed("listing"));
        }
        last.clone_from(name);
    }
    Ok(node.map(|node| node.entries))
}

/// The entry at `path` below `entry`. Of a huge folder, only a few pages are read.
pub(super) fn find(
    nodes: &mut dyn Nodes,
    mut entry: pb::Entry,
    path: &[u8],
) -> Result<Option<pb::Entry>, Error> {
    for name in path.split(|byte| *byte == b'/').filter(|name| !name.is_empty()) {
        let (mut parts, mut pages, mut lost) = (Listing::of(Some(&entry)).pages, Vec::new(), None);
        loop {
            match parts.next(nodes)? {
                Next::Item(part) => pages.push(part),
                Next::Lost(_, fault) => lost = Some(fault),
                Next::End => break,
            }
        }
        entry = loop {
            let middle = pages.len() / 2;
            let Some(part) = pages.get(middle) else {
                return lost.map_or(Ok(None), |fault| Err(fault.into()));
            };
            match page(nodes, part, &mut Vec::new())? {
                Err(fault) => (lost, _) = (Some(fault), pages.remove(middle)),
                Ok(mut entries) => match entries.binary_search_by(|it| it.name[..].cmp(name)) {
                    Ok(at) => break entries.swap_remove(at),
                    Err(0) => pages.truncate(middle),
                    Err(at) if at == entries.len() => _ = pages.drain(..=middle),
                    Err(_) => return Ok(None),
                },
            }
        };
    }
    Ok(Some(entry))
}

/// Adds a name to a path within a collection.
pub(super) fn extend(path: &mut Vec<u8>, name: &[u8]) {
    if !path.is_empty() {
        path.push(b'/');
    }
    path.extend_from_slice(name);
}

#[cfg(test)]
pub(super) mod tests {
    use std::collections::HashMap;

    use super::*;

    #[derive(Default)]
    pub(in crate::collection) struct Memory(HashMap<PieceId, Vec<u8>>, usize);

    impl Sink for Memory {
        fn put(&mut self, _: Sort, piece: &[u8]) -> Result<PieceId, Error> {
            let id = PieceId(blake3::hash(piece).into());
            self.0.insert(id, piece.into());
            Ok(id)
        }
    }

    impl Nodes for Memory {
        fn node(&mut self, id: PieceId) -> Result<Found<pb::Node>, Error> {
            self.1 += 1;
            let node = self.0.get(&id).map(|it| pb::Node::decode(&it[..]).unwrap());
            Ok(node.ok_or(Fault::Damaged("lost".into())))
        }
    }

    fn folder(memory: &mut Memory, names: impl IntoIterator<Item = String>) -> pb::Entry {
        let mut listing = ListingBuilder::default();
        for name in names {
            let target = vec![0; 100];
            listing
                .push(memory, pb::Entry { name: name.into(), target, ..Default::default() })
                .unwrap();
        }
        listing
            .finish(memory, pb::Entry { kind: Kind::Folder.into(), ..Default::default() })
            .unwrap()
    }

    #[test]
    fn a_huge_folder_is_searched_and_changed_in_a_few_pieces() {
        let (mut memory, names) = (Memory::default(), (0..60_000).map(|n| format!("{n:06}")));
        let huge = folder(&mut memory, names.clone());
        let (pieces, mut listed) = (memory.0.len(), Vec::new());
        assert!(pieces > MAX_PARTS && huge.parts.len() < 20, "{pieces}");
        Listing::of(Some(&huge))
            .seek(&mut memory, None, |it| listed.push(it.name.clone()))
            .unwrap();
        assert!(listed.into_iter().eq(names.clone().map(String::into_bytes)));
        for (name, is_there) in
            [("000000", true), ("031234", true), ("059999", true), ("0400", false)]
        {
            memory.1 = 0;
            let found = find(&mut memory, huge.clone(), name.as_bytes()).unwrap();
            assert!(found.is_some() == is_there && memory.1 < 30, "{name}: {}", memory.1);
        }
        folder(&mut memory, names.filter(|name| name != "000100"));
        assert!((1..8).contains(&(memory.0.len() - pieces)), "{}", memory.0.len() - pieces);
    }

    #[test]
    fn a_listing_that_could_lead_out_of_its_folder_is_refused() {
        for names in [&[".."][..], &["."], &[""], &["a/b"], &["a\0"], &["a", "a"], &["b", "a"]] {
            let mut memory = Memory::default();
            let bad = folder(&mut memory, names.iter().map(|it| it.to_string()));
            assert!(Listing::of(Some(&bad)).peek(&mut memory).is_err(), "{names:?}");
        }
    }

    #[test]
    fn a_few_nodes_cannot_stand_for_endless_parts() {
        let count = |kind: Kind, size, depth, each: usize| {
            let (mut memory, mut parts) =
                (Memory::default(), vec![pb::Part { len: 1, ..Default::default() }; each]);
            for _ in 0..depth {
                let nested = nest(
                    &mut memory,
                    parts.iter().map(|it| pb::Part { len: it.len.min(1), ..it.clone() }).collect(),
                );
                parts = vec![nested.unwrap(); each.max(1)];
            }
            let entry =
                pb::Entry { kind: kind.into(), size, entries: size, parts, ..Default::default() };
            let (mut parts, mut count) = (Parts::of(&entry), 0);
            while let Next::Item(_) = parts.next(&mut memory).ok()? {
                count += 1;
                assert!(count <= MAX_PAGES);
            }
            Some(count)
        };
        assert_eq!([count(Kind::File, 8, 2, 2), count(Kind::File, 7, 2, 2)], [Some(8), None]);
        assert_eq!([16, 17].map(|depth| count(Kind::File, 1, depth, 1)), [Some(1), None]);
        assert_eq!(count(Kind::File, 1, 1, 0), None);
        assert_eq!(count(Kind::Folder, u64::MAX, 2, 256), None);
    }
}
