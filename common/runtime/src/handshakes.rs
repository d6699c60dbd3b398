//! Limiting the connections that have yet to show a certificate.
//!
//! Nobody can be told from anybody else at that point. So at a limit it is the connection that has waited
//! longest that is dropped, and not the new one: an enrolled party needs its place for a round trip or
//! two, and gets one however many others hold theirs open.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv6Addr},
    num::NonZeroU16,
};

use tokio::task::JoinHandle;

/// At each replica.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(feature = "service", derive(clap::Args), group(id = "handshake-limits"))]
pub(crate) struct Limits {
    /// The most connections that may be in their TLS handshake at once
    #[cfg_attr(feature = "service", arg(long, value_name = "N", default_value = "512"))]
    handshakes: NonZeroU16,
    /// The same for those from one address
    #[cfg_attr(feature = "service", arg(long, value_name = "N", default_value = "256"))]
    address_handshakes: NonZeroU16,
}

pub(crate) struct Handshakes {
    limits: Limits,
    /// Oldest first.
    open: Vec<(IpAddr, JoinHandle<()>)>,
}

impl Handshakes {
    pub(crate) fn new(limits: Limits) -> Self {
        Self { limits, open: Vec::new() }
    }

    /// Runs a handshake in a task of its own, so that a slow one holds up nobody.
    pub(crate) async fn begin(
        &mut self,
        from: IpAddr,
        handshake: impl Future<Output = ()> + Send + 'static,
    ) {
        let from = source(from);
        self.open.retain(|(_, task)| !task.is_finished());
        if let Some((at, setting, limit)) = self.in_the_way(from) {
            let (from, task) = self.open.remove(at);
            task.abort();
            if task.await.is_err() {
                tracing::info!(%from, "dropped a connection with no certificate yet, since `{setting}` is {limit}");
            }
        }
        self.open.push((from, tokio::spawn(handshake)));
    }

    /// The one that must go to make room for another from this source, and the limit that says so.
    fn in_the_way(&self, from: IpAddr) -> Option<(usize, &'static str, NonZeroU16)> {
        let Limits { handshakes, address_handshakes } = self.limits;
        let sources = || self.open.iter().map(|(source, _)| *source);
        if sources().filter(|it| *it == from).count() >= address_handshakes.get().into() {
            return Some((
                sources().position(|it| it == from)?,
                "address-handshakes",
                address_handshakes,
            ));
        }
        if self.open.len() < handshakes.get().into() {
            return None;
        }
        let mut counts = HashMap::<IpAddr, usize>::new();
        sources().for_each(|source| *counts.entry(source).or_default() += 1);
        let most = counts.values().max();
        Some((sources().position(|it| counts.get(&it) == most)?, "handshakes", handshakes))
    }
}

/// Whoever has one IPv6 address has the rest of its /64 too.
fn source(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn at_a_limit_the_oldest_of_the_busiest_source_goes() {
        let [handshakes, address_handshakes] = [5, 3].map(|n| NonZeroU16::new(n).unwrap());
        let (mut all, mut held) =
            (Handshakes::new(Limits { handshakes, address_handshakes }), Vec::new());
        let mut after = async |sources: &[&str]| {
            for source in sources {
                let socket = std::sync::Arc::new(());
                held.push(std::sync::Arc::downgrade(&socket));
                let stall = async move { (std::future::pending::<()>().await, socket).0 };
                all.begin(source.parse().unwrap(), stall).await;
            }
            Vec::from_iter((0..held.len()).filter(|i| held[*i].strong_count() > 0))
        };
        let one_network = ["2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:db8::4"];
        assert_eq!(after(&[&["192.0.2.1"], &one_network[..]].concat()).await, [0, 2, 3, 4]);
        assert_eq!(after(&["192.0.2.2", "::ffff:192.0.2.3"]).await, [0, 3, 4, 5, 6]);
    }
}
