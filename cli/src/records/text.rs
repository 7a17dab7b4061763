//! A file's text as a stream of valid UTF-8, with the line number. LF, CRLF and CR all end a line.

use std::io::Read;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

use super::Problem;

const CHUNK_BYTES: u64 = 32 << 10;

pub(crate) struct Text<R> {
    input: R,
    decoder: Decoder,
    decoded: Vec<u8>,
    position: usize,
    /// What follows `decoded`.
    rest: Rest,
    line: u64,
}

#[derive(PartialEq)]
enum Rest {
    More,
    Nothing,
    Malformed,
}

impl<'a> Text<&'a [u8]> {
    /// Text that is decoded already, such as a sample, and starts on `line`.
    pub(crate) fn of(sample: &'a [u8], line: u64) -> Self {
        let decoder = UTF_8.new_decoder_without_bom_handling();
        Self {
            line,
            decoder,
            ..Self::new(sample, UTF_8)
        }
    }
}

impl<R: Read> Text<R> {
    pub(crate) fn new(input: R, encoding: &'static Encoding) -> Self {
        Self {
            input,
            decoder: encoding.new_decoder_with_bom_removal(),
            decoded: Vec::new(),
            position: 0,
            rest: Rest::More,
            line: 1,
        }
    }

    /// The line of the next byte.
    pub(crate) fn line(&self) -> u64 {
        self.line
    }

    #[inline]
    pub(crate) fn peek(&mut self) -> Result<Option<u8>, Problem> {
        if self.position == self.decoded.len() {
            self.refill()?;
        }
        Ok(self.decoded.get(self.position).copied())
    }

    #[inline]
    pub(crate) fn take(&mut self) -> Result<Option<u8>, Problem> {
        let byte = self.peek()?;
        self.position += usize::from(byte.is_some());
        if byte == Some(b'\n') || (byte == Some(b'\r') && !self.line_feed_follows()?) {
            self.line += 1;
        }
        Ok(byte)
    }

    /// Takes the next byte if it is `wanted`.
    pub(crate) fn take_if(&mut self, wanted: u8) -> Result<bool, Problem> {
        Ok(self.peek()? == Some(wanted) && self.take()?.is_some())
    }

    pub(crate) fn skip_lines(&mut self, count: u64) -> Result<(), Problem> {
        let wanted = self.line.saturating_add(count);
        while self.line < wanted && self.take()?.is_some() {}
        Ok(())
    }

    /// About `size_bytes` of what comes next, without taking it. It ends with a whole line unless
    /// the first is longer than that.
    pub(crate) fn sample(&mut self, size_bytes: usize) -> Result<&[u8], Problem> {
        while self.rest == Rest::More && self.decoded.len() - self.position < size_bytes {
            self.decode_chunk()?;
        }
        let sample = &self.decoded[self.position..];
        let last_line_end = sample
            .iter()
            .rposition(|byte| matches!(byte, b'\n' | b'\r'));
        Ok(match last_line_end {
            Some(end) if self.rest != Rest::Nothing => &sample[..=end],
            _ => sample,
        })
    }

    fn line_feed_follows(&mut self) -> Result<bool, Problem> {
        self.decode_ahead()?;
        Ok(self.decoded.get(self.position) == Some(&b'\n'))
    }

    #[cold]
    fn refill(&mut self) -> Result<(), Problem> {
        self.decode_ahead()?;
        if self.position == self.decoded.len() && self.rest == Rest::Malformed {
            let encoding = self.decoder.encoding().name();
            let cause = format!(
                "this is not valid {encoding}; correct the line, or name the file's encoding with --encoding"
            );
            return Err(Problem::at(self.line, cause));
        }
        Ok(())
    }

    fn decode_ahead(&mut self) -> Result<(), Problem> {
        while self.position == self.decoded.len() && self.rest == Rest::More {
            self.decoded.clear();
            self.position = 0;
            self.decode_chunk()?;
        }
        Ok(())
    }

    fn decode_chunk(&mut self) -> Result<(), Problem> {
        let mut chunk = Vec::with_capacity(CHUNK_BYTES as usize);
        self.input
            .by_ref()
            .take(CHUNK_BYTES)
            .read_to_end(&mut chunk)?;
        let last = chunk.is_empty();
        let room = self
            .decoder
            .max_utf8_buffer_length_without_replacement(chunk.len());
        let mut text = String::with_capacity(room.expect("a chunk is small"));
        let (result, _) = self
            .decoder
            .decode_to_string_without_replacement(&chunk, &mut text, last);
        self.decoded.extend_from_slice(text.as_bytes());
        self.rest = match result {
            DecoderResult::InputEmpty if last => Rest::Nothing,
            DecoderResult::InputEmpty => Rest::More,
            DecoderResult::Malformed(..) => Rest::Malformed,
            DecoderResult::OutputFull => unreachable!("there was room for the worst case"),
        };
        Ok(())
    }
}
