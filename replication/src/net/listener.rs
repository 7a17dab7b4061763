//! A node's end of its connections: accepting them, and reading their requests.

use std::collections::VecDeque;
use std::io;
use std::net::TcpListener as Socket;
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};
use tokio::io::AsyncRead;
use tokio::net::TcpListener;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::dialer::Dialer;
use super::driver::Driver;
use super::frame::{Frame, FrameReader, ONE_WAY, STALL_TIMEOUT, invalid_data};
use super::outbox::Outbox;
use super::quota::{MAX_SMALL_REQUEST_BYTES, Quota, Quotas};
use super::tls::Stream;
use quorate_protocol::runtime::{Caller, Refusal, Ticket};

/// Past this many TLS handshakes, the oldest is dropped, so that stalled ones keep nobody out.
const MAX_HANDSHAKES: usize = 256;
/// A large request that arrives more slowly ends its connection, which frees its reservation.
const MIN_BYTES_PER_SECOND: usize = 32 << 10;
/// The pause after a failed `accept`, which would otherwise fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Takes the port on the calling thread, so that a failure is reported when the node starts.
pub(crate) fn bind(address: &str) -> Result<Socket> {
    let bound =
        Socket::bind(address).and_then(|socket| socket.set_nonblocking(true).map(|()| socket));
    bound.map_err(|error| {
        let message = format!("could not listen on {address}: {error}");
        Error::new(ErrorKind::Unavailable, message)
    })
}

/// Serves every caller with a certificate of the cluster, for as long as the runtime lasts.
pub(crate) async fn listen(socket: Socket, dialer: Arc<Dialer>, driver: Arc<Driver>) {
    let listener = match TcpListener::from_std(socket) {
        Ok(listener) => listener,
        Err(error) => return tracing::error!("cannot accept connections: {error}"),
    };
    let quotas = Arc::new(Quotas::new());
    let mut handshakes = VecDeque::<AbortHandle>::new();
    loop {
        let accepted = listener.accept().await;
        handshakes.retain(|handshake| !handshake.is_finished());
        // `accept` fails when file descriptors run out, and dropping a handshake frees one.
        if (handshakes.len() == MAX_HANDSHAKES || accepted.is_err())
            && let Some(oldest) = handshakes.pop_front()
        {
            oldest.abort();
        }
        let (socket, address) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!("could not accept a connection: {error}");
                sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let (tls, driver, quotas) = (dialer.tls(), Arc::clone(&driver), Arc::clone(&quotas));
        let handshake = tokio::spawn(async move {
            match timeout(STALL_TIMEOUT, tls.accept(socket)).await {
                Ok(Ok((stream, caller))) => {
                    tokio::spawn(serve(stream, Arc::new(caller), driver, quotas));
                }
                Ok(Err(error)) => tracing::debug!("refused a connection from {address}: {error}"),
                Err(_) => tracing::debug!("{address} did not finish its handshake"),
            }
        });
        handshakes.push_back(handshake.abort_handle());
        debug_assert!(handshakes.len() <= MAX_HANDSHAKES, "handshakes are bounded");
    }
}

/// Greets or refuses an authenticated caller, and serves it until the connection ends.
async fn serve(stream: Stream, caller: Arc<Caller>, driver: Arc<Driver>, quotas: Arc<Quotas>) {
    let (reader, writer) = tokio::io::split(stream);
    let admitted = driver.recognise(&caller).and_then(|member| {
        let quota = quotas.admit(&caller.principal, member.is_some());
        quota.ok_or(Refusal::Overloaded)
    });
    let ended = match admitted {
        Err(why) => {
            let outbox = Outbox::default();
            outbox.push(Frame::Goodbye(why));
            outbox.write_to(writer).await
        }
        Ok(quota) => {
            let outbox = Arc::new(Outbox::counted_in(&quota.backlog_bytes));
            outbox.push(Frame::Welcome);
            let connection = driver.connect(&caller, &outbox);
            let reader = FrameReader::new(reader);
            let ended = tokio::select! {
                biased;
                ended = outbox.write_to(writer) => ended,
                ended = read_requests(reader, connection, &caller, &driver, &quota) => ended,
            };
            driver.disconnect(connection);
            ended
        }
    };
    if let Err(error) = ended {
        tracing::debug!("the connection of {} ended: {error}", caller.principal.name);
    }
}

async fn read_requests(
    mut reader: FrameReader<impl AsyncRead + Unpin>,
    connection: u64,
    caller: &Arc<Caller>,
    driver: &Driver,
    quota: &Quota,
) -> io::Result<()> {
    loop {
        let size_bytes = reader.peek_size().await?;
        let _reservation = quota.reserve(size_bytes).await;
        let frame = if size_bytes <= MAX_SMALL_REQUEST_BYTES {
            reader.next().await?
        } else {
            let transfer = Duration::from_secs((size_bytes / MIN_BYTES_PER_SECOND) as u64);
            timeout(STALL_TIMEOUT + transfer, reader.next()).await??
        };
        match frame {
            Frame::Request(ONE_WAY, envelope) => driver.handle(caller, Ticket::NONE, envelope),
            Frame::Request(request, envelope) => {
                driver.handle(
                    caller,
                    Ticket {
                        connection,
                        request,
                    },
                    envelope,
                );
            }
            Frame::Heartbeat => {}
            _ => return Err(invalid_data("an unexpected frame")),
        }
        // One busy connection must not keep the others, or the commit, waiting.
        tokio::task::consume_budget().await;
    }
}
