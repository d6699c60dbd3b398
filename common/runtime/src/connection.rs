//! A connection that lasts only as long as its peer is welcome.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use futures::{
    FutureExt,
    future::{BoxFuture, MaybeDone, maybe_done},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::transport::server::Connected;

/// Every read and write fails once `end` has given a reason, so calls under way are cut off too.
pub(crate) struct Connection<S, Info> {
    stream: S,
    info: Info,
    end: MaybeDone<BoxFuture<'static, &'static str>>,
}

impl<S: Unpin, Info> Connection<S, Info> {
    pub(crate) fn new(
        stream: S,
        info: Info,
        end: impl Future<Output = &'static str> + Send + 'static,
    ) -> Self {
        Self { stream, info, end: maybe_done(end.boxed()) }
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

impl<S: AsyncWrite + Unpin, Info: Unpin> AsyncWrite for Connection<S, Info> {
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

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream(cx)?.poll_shutdown(cx)
    }
}
