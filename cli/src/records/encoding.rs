//! Finds a file's encoding. A byte-order mark or valid UTF-8 settles it. A code page is not marked
//! at all, so one is accepted only where the text leaves no real doubt.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Seek};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::text::Text;
use super::{Problem, SAMPLE_BYTES, quote};

/// Files that people mistake for text, by their first bytes.
const NOT_TEXT: [(&[u8], &str); 7] = [
    (
        b"PK\x03\x04",
        "a zip archive or a workbook; unpack it, or save it as CSV",
    ),
    (b"\xd0\xcf\x11\xe0\xa1\xb1", "a workbook; save it as CSV"),
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
    (
        b"SQLite format 3\0",
        "an SQLite database; export a table as CSV",
    ),
    (b"\xff\xfe\0\0", "UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32; save it as UTF-8"),
];

/// With this many different letters outside ASCII, the detector's guess of a code page is trusted.
const CONCLUSIVE_LETTERS: usize = 5;

/// Leaves `input` at its start.
pub(crate) fn detect(
    input: &mut (impl Read + Seek),
    given: Option<&'static Encoding>,
    notes: &mut Vec<String>,
) -> Result<&'static Encoding, Problem> {
    let mut start = Vec::new();
    input.by_ref().take(1024).read_to_end(&mut start)?;
    input.rewind()?;
    if let Some((_, what)) = NOT_TEXT.iter().find(|(mark, _)| start.starts_with(mark)) {
        return Err(Problem::at(1, format!("this file is {what}")));
    }
    let marked = Encoding::for_bom(&start).map(|(encoding, _)| encoding);
    if let Some(encoding) = marked.or(given).or_else(|| unmarked_utf16(&start)) {
        return Ok(encoding);
    }
    let lines = NonAsciiLines::of(input)?;
    input.rewind()?;
    if lines.is_meant_as_utf8() {
        return Ok(UTF_8);
    }
    let line = first_line_not_utf8(input)?;
    input.rewind()?;
    let encoding = code_page(&lines.other_text).map_err(|cause| Problem::at(line, cause))?;
    let first = lines.other_text.split(|&byte| byte == b'\n').next();
    notes.push(format!(
        "not UTF-8, so read as {}: line {line} has {}; if that is wrong, give --encoding",
        encoding.name(),
        non_ascii_excerpt(encoding, first.unwrap_or_default()),
    ));
    Ok(encoding)
}

/// Delimiters, digits and line ends put a zero in every other byte of UTF-16.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let zeros = |first| {
        start
            .iter()
            .skip(first)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
    };
    let many = (start.len() / 8).max(2);
    match (zeros(0), zeros(1)) {
        (even, odd) if odd >= many && even <= odd / 8 => Some(UTF_16LE),
        (even, odd) if even >= many && odd <= even / 8 => Some(UTF_16BE),
        _ => None,
    }
}

/// The lines of a file that are not plain ASCII.
#[derive(Default)]
struct NonAsciiLines {
    utf8_lines: u64,
    other_lines: u64,
    /// The text of the first lines that are not UTF-8, up to about [`SAMPLE_BYTES`].
    other_text: Vec<u8>,
}

impl NonAsciiLines {
    fn of(input: &mut impl Read) -> Result<Self, Problem> {
        const PIECE_BYTES: u64 = 64 << 10;
        let mut input = BufReader::new(input);
        let mut lines = Self::default();
        let mut line = Vec::new();
        while lines.other_text.len() < SAMPLE_BYTES {
            let read = input
                .by_ref()
                .take(PIECE_BYTES)
                .read_until(b'\n', &mut line)?;
            let at_end = read == 0;
            match str::from_utf8(&line) {
                Ok(_) => lines.utf8_lines += u64::from(!line.is_ascii()),
                // A long line was cut inside a character, which the next piece completes.
                Err(error) if error.error_len().is_none() && !at_end => {
                    line.drain(..error.valid_up_to());
                    continue;
                }
                Err(_) => {
                    lines.other_lines += 1;
                    lines.other_text.extend_from_slice(&line);
                }
            }
            line.clear();
            if at_end {
                break;
            }
        }
        Ok(lines)
    }

    /// Text in a code page is seldom valid UTF-8 by chance. So where some lines are, the others
    /// are stray bytes, and reading will stop at the first.
    fn is_meant_as_utf8(&self) -> bool {
        let chunks = || self.other_text.utf8_chunks();
        let non_ascii = |text: &str| text.chars().filter(|letter| !letter.is_ascii()).count();
        let valid: usize = chunks().map(|chunk| non_ascii(chunk.valid())).sum();
        self.utf8_lines * 20 >= self.other_lines || valid >= chunks().count()
    }
}

fn first_line_not_utf8(input: &mut impl Read) -> Result<u64, Problem> {
    let mut text = Text::new(input, UTF_8);
    match text.skip_lines(u64::MAX) {
        Err(Problem::Io(error)) => Err(error.into()),
        _ => Ok(text.line()),
    }
}

/// Guesses the code page of `text`. The guess is refused if the text has few different letters, and
/// reads differently once the detector is told to expect western Europe, the commonest case.
fn code_page(text: &[u8]) -> Result<&'static Encoding, String> {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(text, false);
    let best = detector.guess(None, Utf8Detection::Deny);
    let rival = detector.guess(Some(b"fr"), Utf8Detection::Deny);
    let (whole, _) = best.decode_without_bom_handling(text);
    let letters: BTreeSet<char> = whole
        .chars()
        .filter(|letter| !letter.is_ascii() && letter.is_alphabetic())
        .collect();
    for line in text.split(|&byte| byte == b'\n') {
        let reading = |encoding: &'static Encoding| encoding.decode_without_bom_handling(line).0;
        let meant = reading(best);
        if letters.len() < CONCLUSIVE_LETTERS && reading(rival) != meant {
            return Err(format!(
                "this is not UTF-8, and its code page is in doubt: --encoding {} reads {}, and --encoding {} reads {}",
                best.name(),
                non_ascii_excerpt(best, line),
                rival.name(),
                non_ascii_excerpt(rival, line),
            ));
        }
        if meant.contains(|letter: char| letter.is_control() && !letter.is_whitespace()) {
            let example = WINDOWS_1252.name();
            return Err(format!(
                "this is not text in any encoding that can be told; name it, as in --encoding {example}"
            ));
        }
    }
    Ok(best)
}

/// `line` from shortly before its first letter that is not ASCII.
fn non_ascii_excerpt(encoding: &'static Encoding, line: &[u8]) -> String {
    let first = line.iter().position(|byte| !byte.is_ascii()).unwrap_or(0);
    let (text, _) = encoding.decode_without_bom_handling(&line[first.saturating_sub(15)..]);
    quote(text.trim_end())
}
