//! The frames that wait to be written to one connection. All that are waiting go out together.

use std::io;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::frame::{Frame, HEARTBEAT, SILENCE};

/// Smaller bodies are copied together, and larger ones are written in steps of this size.
const WRITE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Outbox {
    frames: Mutex<Vec<Frame>>,
    filled: Notify,
    unwritten_bytes: AtomicUsize,
    /// The same, summed over the outboxes that share a limit.
    backlog_bytes: Arc<AtomicUsize>,
}

impl Outbox {
    pub fn counted_in(backlog_bytes: &Arc<AtomicUsize>) -> Self {
        let mut outbox = Self::default();
        outbox.backlog_bytes = Arc::clone(backlog_bytes);
        outbox
    }

    pub fn push(&self, frame: Frame) {
        self.unwritten_bytes.fetch_add(frame.size_bytes(), Relaxed);
        self.backlog_bytes.fetch_add(frame.size_bytes(), Relaxed);
        let mut frames = self.frames.lock();
        frames.push(frame);
        if frames.len() == 1 {
            self.filled.notify_one();
        }
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.unwritten_bytes.load(Relaxed)
    }

    /// Writes until it has said goodbye, or the stream fails or stalls.
    pub async fn write_to(&self, mut stream: impl AsyncWrite + Unpin) -> io::Result<()> {
        let (mut frames, mut buffer) = (Vec::new(), Vec::new());
        loop {
            mem::swap(&mut frames, &mut *self.frames.lock());
            if frames.is_empty() {
                if timeout(HEARTBEAT, self.filled.notified()).await.is_err() {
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
            timeout(SILENCE, stream.flush()).await??;
            self.unwritten_bytes.fetch_sub(size_bytes, Relaxed);
            self.backlog_bytes.fetch_sub(size_bytes, Relaxed);
            if is_last {
                return timeout(SILENCE, stream.shutdown()).await?;
            }
        }
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.backlog_bytes
            .fetch_sub(self.unwritten_bytes(), Relaxed);
    }
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    for chunk in bytes.chunks(WRITE_BYTES) {
        timeout(SILENCE, stream.write_all(chunk)).await??;
    }
    Ok(())
}
