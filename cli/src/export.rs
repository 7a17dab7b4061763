//! `export`: a keyspace as JSON Lines, which `import` reads back to the same bytes.

use std::io::{self, BufWriter, Write};

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;

use crate::failure::{Failure, Outcome};
use crate::options::Options;

pub(crate) fn run(options: &Options) -> Outcome {
    let target = options.open_to_read()?;
    let mut output = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    for entry in target.scan_all() {
        let (key, value) = entry?;
        write_line(&mut output, &key, &value).map_err(Failure::output)?;
    }
    target.save_context()?;
    output.flush().map_err(Failure::output)
}

pub(crate) fn write_line(output: &mut impl Write, key: &[u8], value: &[u8]) -> io::Result<()> {
    output.write_all(b"{")?;
    write_field(output, "key", key)?;
    output.write_all(b",")?;
    write_field(output, "value", value)?;
    output.write_all(b"}\n")
}

fn write_field(output: &mut impl Write, name: &str, bytes: &[u8]) -> io::Result<()> {
    match str::from_utf8(bytes) {
        Ok(text) => {
            write!(output, "\"{name}\":")?;
            Ok(serde_json::to_writer(output, text)?)
        }
        Err(_) => write!(output, "\"{name}_base64\":\"{}\"", BASE64.encode(bytes)),
    }
}
