//! A connection that lasts only as long as its peer is welcome.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::{
    FutureExt,
    future::{BoxFuture, MaybeDone, maybe_done},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};
use tonic::transport::server::Connected;

/// How long a connection that we have closed waits for the peer to close it too.
const LINGER: Duration = Duration::from_secs(30);

/// Every read and write fails once `end` has given a reason, so calls under way are cut off too.
pub(crate) struct Connection<S, Info> {
    stream: S,
    info: Info,
    end: MaybeDone<BoxFuture<'static, &'static str>>,
    lingering: Option<Pin<Box<Sleep>>>,
}

impl<S: Unpin, Info> Connection<S, Info> {
    pub(crate) fn new(
        stream: S,
        info: Info,
        end: impl Future<Output = &'static str> + Send + 'static,
    ) -> Self {
        Self { stream, info, end: maybe_done(end.boxed()), lingering: None }
    }

    fn stream(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut S>> {
        let _ = self.end.poll_unpin(cx);
        match &self.end {
            MaybeDone::Done(why) => Err(io::Error::other(format!("its certificate {why}"))),
            _ => Ok(Pin::new(&mut self.stream)),
        }
    }
}

impl<S, Info: Clone + Send + Sync + 'static> Connected for Connection<S, Info> {
    type ConnectInfo = Info;

    fn connect_info(&self) -> Info {
        self.info.clone()
    }
}

impl<S: AsyncRead + Unpin, Info: Unpin> AsyncRead for Connection<S, Info> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream(cx)?.poll_read(cx, buffer)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin, Info: Unpin> AsyncWrite for Connection<S, Info> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream(cx)?.poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream(cx)?.poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream(cx)?.poll_flush(cx)
    }

    /// A socket that is dropped while the peer still sends, if only a window update, is reset, and
    /// the end of the last reply is lost with it. So this reads on until the peer has closed too.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.lingering.is_none() {
            ready!(self.stream(cx)?.poll_shutdown(cx))?;
            self.lingering = Some(Box::pin(sleep(LINGER)));
        }
        let mut unwanted = [0; 4096];
        while self.lingering.as_mut().is_some_and(|timer| timer.poll_unpin(cx).is_pending()) {
            let mut unwanted = ReadBuf::new(&mut unwanted);
            let read = ready!(self.as_mut().poll_read(cx, &mut unwanted));
            if read.is_err() || unwanted.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::{TcpListener, TcpStream},
        time::timeout,
    };

    use super::*;

    #[tokio::test]
    async fn all_that_was_written_arrives_though_the_peer_still_sends() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut theirs = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (ours, _) = listener.accept().await.unwrap();
        theirs.write_all(b"a window update").await.unwrap();
        ours.readable().await.unwrap();
        ours.writable().await.unwrap();
        let sent: usize = std::iter::from_fn(|| ours.try_write(&[0; 1 << 16]).ok()).sum();

        let close = async move { Connection::new(ours, (), pending()).shutdown().await };
        let read = async move { theirs.read_to_end(&mut Vec::new()).await };
        let (closed, read) = tokio::join!(close, read);
        closed.unwrap();
        assert_eq!(read.unwrap(), sent);
    }

    #[tokio::test]
    async fn a_peer_that_never_closes_is_not_waited_for_without_end() {
        let (ours, _theirs) = tokio::io::duplex(1);
        let mut ours = Connection::new(ours, (), pending());
        assert!(ours.shutdown().now_or_never().is_none());
        ours.lingering.as_mut().unwrap().as_mut().reset(tokio::time::Instant::now());
        timeout(LINGER, ours.shutdown()).await.unwrap().unwrap();
    }
}
