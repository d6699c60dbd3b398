//! Ports that no other test or program can be given.

use std::{fmt, net::Ipv4Addr};

use tokio::net::TcpSocket;

/// A loopback port, held by a socket that is bound and does not listen. While it is held, the system
/// hands it to nobody, and a server that asks for it by number can have it, again and again.
pub(crate) struct Port(TcpSocket);

impl Port {
    pub(crate) fn any() -> Self {
        Self::at(0).unwrap()
    }

    /// `None` if it is taken.
    pub(crate) fn at(number: u16) -> Option<Self> {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((Ipv4Addr::LOCALHOST, number).into()).ok()?;
        // Only now, or it could have shared a port that another test holds.
        socket.set_reuseaddr(true).unwrap();
        Some(Self(socket))
    }

    pub(crate) fn number(&self) -> u16 {
        self.0.local_addr().unwrap().port()
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number().fmt(f)
    }
}
