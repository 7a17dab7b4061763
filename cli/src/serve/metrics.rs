//! Answers `GET /metrics`. The number of connections, and each request's size and time, are bounded.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use quorate::Node;

use crate::failure::{Failure, Outcome, Status};

const MAX_CONNECTIONS: usize = 4;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const IO_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Endpoint {
    listener: Arc<TcpListener>,
    address: SocketAddr,
}

impl Endpoint {
    pub(crate) fn bind(address: &str) -> Outcome<Self> {
        let failed = |error: io::Error| {
            let status = match error.kind() {
                io::ErrorKind::AddrInUse => Status::Unavailable,
                io::ErrorKind::PermissionDenied => Status::NotPermitted,
                _ => Status::Usage,
            };
            Failure::new(
                status,
                format!("could not serve metrics on {address}: {error}"),
            )
        };
        let listener = Arc::new(TcpListener::bind(address).map_err(failed)?);
        let address = listener.local_addr().map_err(failed)?;
        Ok(Self { listener, address })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// The threads last as long as the process.
    pub(crate) fn serve(self, node: Node) {
        for _ in 0..MAX_CONNECTIONS {
            let (listener, node) = (Arc::clone(&self.listener), node.clone());
            thread::spawn(move || {
                for stream in listener.incoming() {
                    if let Err(error) = stream.and_then(|stream| answer(stream, &node)) {
                        tracing::debug!("a request for metrics failed: {error}");
                        // Otherwise a lack of file descriptors would make this loop spin.
                        thread::sleep(Duration::from_millis(10));
                    }
                }
            });
        }
    }
}

fn answer(mut stream: TcpStream, node: &Node) -> io::Result<()> {
    let request = read_head(&mut stream)?;
    let mut words = request.split(|byte| b" ?".contains(byte));
    let (status, body) = match (words.next(), words.next()) {
        (Some(b"GET"), Some(b"/metrics")) => match node.metrics() {
            Ok(metrics) => ("200 OK", metrics),
            Err(error) => ("503 Service Unavailable", format!("{error}\n")),
        },
        _ => ("404 Not Found", "there is only GET /metrics\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len(),
    );
    stream.set_write_timeout(Some(IO_TIMEOUT))?;
    stream.write_all(response.as_bytes())
}

fn read_head(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let deadline = Instant::now() + IO_TIMEOUT;
    let (mut head, mut length) = (vec![0; MAX_REQUEST_BYTES], 0);
    while !head[..length].ends_with(b"\r\n\r\n") && !head[..length].ends_with(b"\n\n") {
        // With no time left this fails, as a timeout cannot be zero.
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        match stream.read(&mut head[length..])? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            read => length += read,
        }
    }
    Ok(head)
}
