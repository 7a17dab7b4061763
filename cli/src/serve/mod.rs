//! `serve`: runs one node until it is told to stop.

mod metrics;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use clap::Args;
use quorate::NodeConfig;
use signal_hook::consts::{SIGINT, SIGTERM};

use self::metrics::Endpoint;
use crate::failure::{Failure, Outcome, Status};
use crate::output::print;

/// A signal sets a flag, which is polled because only Unix can block until a signal comes.
const SIGNAL_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Run one node of a cluster, until SIGTERM or Ctrl-C
#[derive(Args)]
#[command(
    after_help = "It prints a line with \"ready\" once it listens, and logs to standard error at the level in
QUORATE_LOG (info by default).

Examples:
  quorate serve cluster/n1
  quorate serve cluster/n2 --metrics 127.0.0.1:9402"
)]
pub(crate) struct Serve {
    /// A folder written by `cluster init`, `member add` or `member replace`
    node_dir: PathBuf,
    /// How many lying members to guard against in a vote [default: a third of the others]
    #[arg(long, value_name = "D")]
    tolerance: Option<usize>,
    /// Serve Prometheus metrics here, at /metrics, over plain HTTP to anyone
    #[arg(long, value_name = "HOST:PORT")]
    metrics: Option<String>,
    /// The size of the database's cache
    #[arg(long, value_name = "MIB")]
    cache: Option<u32>,
    /// Also stop when standard input ends, so as never to outlive the parent process
    #[arg(long, hide = true)]
    until_input_closes: bool,
}

impl Serve {
    pub(crate) fn run(self) -> Outcome {
        let must_stop = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&must_stop)).map_err(|error| {
                let message = format!("could not handle signals: {error}");
                Failure::new(Status::Unavailable, message)
            })?;
        }
        let endpoint = self.metrics.as_deref().map(Endpoint::bind).transpose()?;
        let node = self.config().start()?;
        let mut ready = format!("{} is ready on {}", node.name(), node.address());
        if let Some(endpoint) = endpoint {
            ready += &format!(", with metrics at http://{}/metrics", endpoint.address());
            endpoint.serve(node.clone());
        }
        if self.until_input_closes {
            let must_stop = Arc::clone(&must_stop);
            thread::spawn(move || {
                let _ = io::copy(&mut io::stdin(), &mut io::sink());
                must_stop.store(true, Ordering::Relaxed);
            });
        }
        // A node serves whether or not anyone reads its output.
        let _ = print(ready);
        while !must_stop.load(Ordering::Relaxed) {
            thread::sleep(SIGNAL_POLL_INTERVAL);
        }
        node.stop();
        tracing::info!("{} has stopped", node.name());
        Ok(())
    }

    fn config(&self) -> NodeConfig {
        let mut config = NodeConfig::new(&self.node_dir);
        if let Some(members) = self.tolerance {
            config = config.tolerance(members);
        }
        if let Some(mebibytes) = self.cache {
            config = config.cache_capacity(u64::from(mebibytes) << 20);
        }
        config
    }
}
