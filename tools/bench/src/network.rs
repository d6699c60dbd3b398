//! A relay that delays and counts what it carries. It needs no privilege; but it ends TCP on both
//! sides, so it tests HTTP/2's windows and our round trips, and not TCP's congestion control.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{
        atomic::{AtomicUsize, Ordering},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

static BYTES: AtomicUsize = AtomicUsize::new(0);

/// Runs until standard input ends.
pub(crate) fn relay(to: SocketAddr, round_trip: Duration) -> io::Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    println!("{}", listener.local_addr()?.port());
    thread::spawn(move || -> io::Result<()> {
        loop {
            let (client, server) = (listener.accept()?.0, TcpStream::connect(to)?);
            carry(client.try_clone()?, server.try_clone()?, round_trip / 2)?;
            carry(server, client, round_trip / 2)?;
        }
    });
    io::stdin()
        .lines()
        .try_for_each(|line| line.map(|_| println!("{}", BYTES.load(Ordering::SeqCst))))
}

fn carry(mut from: TcpStream, mut to: TcpStream, delay: Duration) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (sender, in_flight) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            BYTES.fetch_add(len, Ordering::SeqCst);
            let _ = sender.send((Instant::now() + delay, buffer[..len].into()));
        }
    });
    thread::spawn(move || {
        for (arrival, bytes) in in_flight {
            thread::sleep(arrival.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)?;
        }
        to.shutdown(Shutdown::Write)
    });
    Ok(())
}
