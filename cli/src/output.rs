//! Results go to standard output and messages to standard error. Neither panics on a closed pipe,
//! as `println!` would.

use std::fmt::{Display, Write as _};
use std::io::{self, Write};

use crate::failure::{Failure, Outcome};

/// Prints one line of a result.
pub(crate) fn print(line: impl Display) -> Outcome {
    writeln!(io::stdout(), "{line}").map_err(Failure::output)
}

/// Prints one line of progress or advice.
pub(crate) fn note(line: impl Display) {
    // With standard error gone, there is nowhere left to complain.
    let _ = writeln!(io::stderr(), "{line}");
}

/// Any bytes as one line that is safe on a terminal. Different bytes give different text.
pub(crate) fn escape(bytes: &[u8]) -> String {
    fn push_hex(text: &mut String, bytes: &[u8]) {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' => text.push_str("\\\\"),
                '\t' => text.push_str("\\t"),
                '\n' => text.push_str("\\n"),
                '\r' => text.push_str("\\r"),
                _ if character.is_control() => {
                    push_hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => text.push(character),
            }
        }
        push_hex(&mut text, chunk.invalid());
    }
    text
}

/// The start of a key or value, for a message.
pub(crate) fn excerpt(bytes: &[u8]) -> String {
    const SHOWN_BYTES: usize = 80;
    match bytes.get(..SHOWN_BYTES) {
        Some(start) if bytes.len() > SHOWN_BYTES => format!("\"{}\"…", escape(start)),
        _ => format!("\"{}\"", escape(bytes)),
    }
}

/// "1 key", "34,924 keys".
pub(crate) fn count(number: u64, noun: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", indicatif::HumanCount(number))
}
