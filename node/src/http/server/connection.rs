//! One connection, from its first request to its close.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    mem::MaybeUninit,
    pin::{Pin, pin},
    sync::Arc,
    task::{Poll, ready},
};

use axum::{extract::Request, http::StatusCode, response::Response};
use bytes::{Buf, Bytes};
use futures::future::poll_immediate;
use tokio::{
    io::{AsyncRead, AsyncWriteExt, ReadBuf},
    net::TcpStream,
};

use super::{
    Port, delegate,
    head::{self, Form, Parsed},
    seats::{Phase, Seat},
};
use crate::http::outbox::Stored;

const READ_BYTES: usize = 4096;
/// A buffer up to this size is kept for the next request.
const KEPT_BYTES: usize = 256;

struct Connection {
    stream: TcpStream,
    /// What has arrived of the next requests.
    input: Vec<u8>,
    seat: Arc<Seat>,
    is_corked: bool,
    is_mid_reply: bool,
}

impl Drop for Connection {
    fn drop(&mut self) {
        // Or the kernel would go on holding the rest for a client that was cut off.
        if self.is_mid_reply {
            let _ = socket2::SockRef::from(&self.stream).set_linger(Some(std::time::Duration::ZERO));
        }
    }
}

pub(super) async fn run(stream: TcpStream, port: Arc<impl Port>, seat: Arc<Seat>) {
    // Clients hang up all the time, and that is no news.
    let _ = Connection { stream, input: Vec::new(), seat, is_corked: false, is_mid_reply: false }.serve(port).await;
}

impl Connection {
    async fn serve(&mut self, port: Arc<impl Port>) -> io::Result<()> {
        loop {
            let (mut form, mut response, is_all_read) = match self.next_head().await? {
                Parsed::Plain(request, length) => {
                    self.consume(length);
                    let form = Form::of(&request);
                    (form, self.answer(&*port, request, length).await?, form.is_last && self.input.is_empty())
                }
                Parsed::Refused(oversized) => (Form::REFUSAL, oversized.reply(), false),
                Parsed::ForHyper | Parsed::Unfinished => {
                    self.cork(false);
                    let input = std::mem::take(&mut self.input);
                    Box::pin(delegate::serve(input, &mut self.stream, port, self.seat.clone())).await;
                    return self.linger().await;
                }
            };
            port.finish(&mut response);
            form.is_last |= self.seat.is_closing() || head::has_option(response.headers(), "close");
            self.send(response, form).await?;
            if form.is_last {
                return if is_all_read { Ok(()) } else { self.linger().await };
            }
        }
    }

    async fn next_head(&mut self) -> io::Result<Parsed> {
        if self.input.is_empty() {
            self.seat.enter(Phase::Idle);
            self.read().await?;
        }
        let mut old = 0;
        loop {
            if head::is_worth_parsing(&self.input, old) {
                match head::parse(&self.input) {
                    Parsed::Unfinished => {}
                    parsed => return Ok(parsed),
                }
            }
            if old == 0 {
                self.seat.enter(Phase::Receiving);
            }
            self.seat.credit(self.input.len() - old);
            self.seat.hold_request(self.input.capacity());
            old = self.input.len();
            self.read().await?;
        }
    }

    /// The buffer is on the stack, so a connection has none while it waits.
    async fn read(&mut self) -> io::Result<()> {
        self.cork(false);
        poll_fn(|context| {
            let mut space = [const { MaybeUninit::uninit() }; READ_BYTES];
            let mut buffer = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut self.stream).poll_read(context, &mut buffer))?;
            self.input.extend_from_slice(buffer.filled());
            Poll::Ready(if buffer.filled().is_empty() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) })
        })
        .await
    }

    /// Replies to requests that came together leave together. The cork comes out before the client is kept waiting.
    fn cork(&mut self, is_corked: bool) {
        if std::mem::replace(&mut self.is_corked, is_corked) != is_corked {
            #[cfg(target_os = "linux")]
            let _ = socket2::SockRef::from(&self.stream).set_tcp_cork(is_corked);
        }
    }

    fn consume(&mut self, length: usize) {
        self.input.drain(..length);
        if self.input.is_empty() && self.input.capacity() > KEPT_BYTES {
            self.input = Vec::new();
        }
    }

    /// A client that hangs up ends the wait, so that its fetch gives way to others.
    async fn answer(&mut self, port: &impl Port, request: Request, head_bytes: usize) -> io::Result<Response> {
        // A parsed header takes about this much more than its text.
        let request_bytes = head_bytes + 128 * request.headers().len();
        let mut answer = pin!(port.answer(request));
        if let Some(response) = poll_immediate(&mut answer).await {
            return Ok(response);
        }
        self.cork(false);
        let seat = self.seat.clone();
        let Some(_waiting) = seat.wait(request_bytes + self.input.capacity()) else { return Ok(super::crowded()) };
        loop {
            tokio::select! {
                biased;
                response = &mut answer => return Ok(response),
                read = self.read(), if self.input.is_empty() => read?,
            }
            seat.hold_request(self.input.capacity());
        }
    }

    async fn send(&mut self, response: Response, form: Form) -> io::Result<()> {
        let (head, body, stored) = {
            let (mut parts, body) = response.into_parts();
            // Every reply of the node is whole before it is sent, so this copies nothing.
            let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_else(|_| {
                parts.status = StatusCode::INTERNAL_SERVER_ERROR;
                Bytes::new()
            });
            let head = head::write(&parts, body.len(), form);
            let has_body = !form.is_head && head::may_have_body(parts.status);
            (head, if has_body { body } else { Bytes::new() }, parts.extensions.remove::<Stored>())
        };
        if !self.input.is_empty() {
            self.cork(true);
        }
        let written = match self.stream.try_write_vectored(&[IoSlice::new(&head), IoSlice::new(&body)]) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
            written => written?,
        };
        let mut rest = Buf::chain(&head[..], &body[..]);
        rest.advance(written);
        if rest.has_remaining() {
            self.cork(false);
            self.is_mid_reply = true;
            self.seat.enter(Phase::Sending);
            self.seat.hold_request(self.input.capacity());
            self.seat.hold_reply(body.len(), stored);
        }
        while rest.has_remaining() {
            match self.stream.write_buf(&mut rest).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => self.seat.credit(written),
            }
        }
        self.is_mid_reply = false;
        // Requests that were sent ahead would otherwise keep the thread from other connections.
        if !self.input.is_empty() {
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    async fn linger(&mut self) -> io::Result<()> {
        self.seat.enter(Phase::Lingering);
        self.stream.shutdown().await?;
        loop {
            self.input = Vec::new();
            self.read().await?;
        }
    }
}
