//! Writes records in durable batches, and says how far it got if it has to stop.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use quorate::Batch;

use crate::failure::{Failure, Outcome, Status};
use crate::output::count;
use crate::target::{Target, is_full};

pub(crate) struct Loader<'a> {
    target: &'a Target,
    batch: Batch,
    written: u64,
}

impl<'a> Loader<'a> {
    pub(crate) fn new(target: &'a Target) -> Self {
        Self {
            target,
            batch: Batch::new(),
            written: 0,
        }
    }

    pub(crate) fn push(&mut self, key: &[u8], value: &[u8]) -> Outcome {
        self.batch.insert(key, value);
        if is_full(&self.batch) {
            self.write()?;
        }
        Ok(())
    }

    /// Writes the last batch, unless `pushed` tells that reading or writing has failed.
    pub(crate) fn finish(mut self, pushed: Outcome) -> Outcome {
        pushed.and_then(|()| self.write()).map_err(|failure| {
            if self.written == 0 {
                return failure;
            }
            let written = count(self.written, "record");
            let message = format!(
                "{}; {written} had been written before, so import again to finish",
                failure.message
            );
            // `Usage` promises that nothing changed.
            let status = if failure.status == Status::Usage {
                Status::Unavailable
            } else {
                failure.status
            };
            Failure::new(status, message)
        })
    }

    fn write(&mut self) -> Outcome {
        let records = self.batch.len() as u64;
        if records > 0 {
            self.target
                .write(|target| target.load(std::mem::take(&mut self.batch)))?;
        }
        self.written += records;
        Ok(())
    }
}

/// Drawn only if standard error is a terminal, and gone once it is dropped.
pub(crate) fn progress_bar(activity: &'static str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:8} {wide_bar} {percent:>3}% {eta:>4}");
    ProgressBar::new(total)
        .with_style(style.expect("a valid template"))
        .with_message(activity)
        .with_finish(ProgressFinish::AndClear)
}
