//! The write queue of one connection. All queued frames are written together, and flushed once.

use std::io;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::frame::{Frame, HEARTBEAT_INTERVAL, STALL_TIMEOUT};

/// Small frames are gathered into writes of this size, and a large body is split into them.
const WRITE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Outbox {
    frames: Mutex<Vec<Frame>>,
    filled: Notify,
    /// The size of the frames that were pushed and are not yet flushed.
    unwritten_bytes: AtomicUsize,
    /// The sum of `unwritten_bytes` over all the outboxes that share a quota.
    backlog_bytes: Arc<AtomicUsize>,
}

impl Outbox {
    /// An outbox whose unwritten bytes also count towards `backlog_bytes`.
    pub(super) fn counted_in(backlog_bytes: &Arc<AtomicUsize>) -> Self {
        let mut outbox = Self::default();
        outbox.backlog_bytes = Arc::clone(backlog_bytes);
        outbox
    }

    pub(super) fn push(&self, frame: Frame) {
        self.unwritten_bytes.fetch_add(frame.size_bytes(), Relaxed);
        self.backlog_bytes.fetch_add(frame.size_bytes(), Relaxed);
        let mut frames = self.frames.lock();
        frames.push(frame);
        if frames.len() == 1 {
            self.filled.notify_one();
        }
    }

    pub(super) fn unwritten_bytes(&self) -> usize {
        self.unwritten_bytes.load(Relaxed)
    }

    /// Writes frames until one is a `Goodbye`, or the stream fails or stalls. While there are none,
    /// it writes heartbeats.
    pub(super) async fn write_to(&self, mut stream: impl AsyncWrite + Unpin) -> io::Result<()> {
        let (mut frames, mut buffer) = (Vec::new(), Vec::new());
        loop {
            mem::swap(&mut frames, &mut *self.frames.lock());
            if frames.is_empty() {
                if timeout(HEARTBEAT_INTERVAL, self.filled.notified())
                    .await
                    .is_err()
                {
                    self.push(Frame::Heartbeat);
                }
                continue;
            }
            let size_bytes = frames.iter().map(Frame::size_bytes).sum();
            let is_last = frames
                .iter()
                .any(|frame| matches!(frame, Frame::Goodbye(_)));
            for frame in frames.drain(..) {
                let body = frame.encode_head(&mut buffer);
                let room = WRITE_BYTES.saturating_sub(buffer.len());
                let (copied, rest) = body.split_at(body.len().min(room));
                buffer.extend_from_slice(copied);
                if buffer.len() >= WRITE_BYTES {
                    write(&mut stream, &buffer).await?;
                    write(&mut stream, rest).await?;
                    buffer.clear();
                }
            }
            write(&mut stream, &buffer).await?;
            buffer.clear();
            timeout(STALL_TIMEOUT, stream.flush()).await??;
            self.uncount(size_bytes);
            if is_last {
                return timeout(STALL_TIMEOUT, stream.shutdown()).await?;
            }
        }
    }

    fn uncount(&self, size_bytes: usize) {
        let unwritten_bytes = self.unwritten_bytes.fetch_sub(size_bytes, Relaxed);
        let backlog_bytes = self.backlog_bytes.fetch_sub(size_bytes, Relaxed);
        debug_assert!(
            size_bytes <= unwritten_bytes.min(backlog_bytes),
            "every frame is counted when it is pushed, and uncounted once"
        );
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.uncount(self.unwritten_bytes());
    }
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    for chunk in bytes.chunks(WRITE_BYTES) {
        timeout(STALL_TIMEOUT, stream.write_all(chunk)).await??;
    }
    Ok(())
}
