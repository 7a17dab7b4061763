//! Splits delimited text into rows of cells, with the quoting of RFC 4180.
//!
//! The `csv` crate accepts any input, so one stray quote would silently swallow the rows after it.
//! Here that is an error with its line.

use std::io::Read;

use super::Problem;
use super::text::Text;

/// Bounds the memory that a row of nothing but delimiters can take.
const MAX_COLUMNS: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Dialect {
    pub delimiter: u8,
    pub quotes: bool,
    /// A space after each delimiter is layout, not data.
    pub space_after_delimiter: bool,
    /// Spaces at the end of each line are layout, not data.
    pub space_at_line_end: bool,
    pub row_limit_bytes: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub line: u64,
    pub cells: Vec<String>,
}

impl Row {
    /// The cells that hold more than spaces, trimmed.
    pub(crate) fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells
            .iter()
            .map(|cell| cell.trim())
            .filter(|cell| !cell.is_empty())
    }

    pub(crate) fn is_blank(&self) -> bool {
        self.filled().next().is_none()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Nothing but spaces so far.
    Start,
    Bare,
    Quoted,
    /// Past the closing quote.
    Closed,
}

impl Dialect {
    pub(crate) fn read_row(&self, text: &mut Text<impl Read>) -> Result<Option<Row>, Problem> {
        if text.peek()?.is_none() {
            return Ok(None);
        }
        let mut row = Row {
            line: text.line(),
            cells: Vec::new(),
        };
        let mut room_bytes = self.row_limit_bytes;
        loop {
            let (cell, more) = self.read_cell(text, room_bytes)?;
            room_bytes = room_bytes.saturating_sub(cell.len());
            row.cells
                .push(String::from_utf8(cell).expect("valid text, cut at ASCII bytes"));
            if !more {
                return Ok(Some(row));
            }
            if row.cells.len() == MAX_COLUMNS {
                let cause = format!("this row has more than {MAX_COLUMNS} columns");
                return Err(Problem::at(row.line, cause));
            }
            if self.space_after_delimiter {
                text.take_if(b' ')?;
            }
        }
    }

    /// The next cell, and whether its row goes on.
    fn read_cell(
        &self,
        text: &mut Text<impl Read>,
        room_bytes: usize,
    ) -> Result<(Vec<u8>, bool), Problem> {
        let line = text.line();
        let mut cell = Vec::new();
        let mut state = State::Start;
        loop {
            if cell.len() > room_bytes {
                let limit = self.row_limit_bytes;
                let cause = format!("this row is longer than the limit of {limit} bytes");
                return Err(Problem::at(line, cause));
            }
            match (state, text.take()?) {
                (State::Quoted, None) => return Err(bad_quote(line, "is never closed")),
                (State::Quoted, Some(b'"')) if text.take_if(b'"')? => cell.push(b'"'),
                (State::Quoted, Some(b'"')) => state = State::Closed,
                (State::Quoted, Some(byte)) => cell.push(byte),
                (_, Some(byte)) if byte == self.delimiter => return Ok((cell, true)),
                (_, end @ (None | Some(b'\n' | b'\r'))) => {
                    if end == Some(b'\r') {
                        text.take_if(b'\n')?;
                    }
                    if self.space_at_line_end && state != State::Closed {
                        while cell.pop_if(|byte| *byte == b' ').is_some() {}
                    }
                    return Ok((cell, false));
                }
                (State::Closed, Some(b' ')) => {}
                (State::Closed, Some(_)) => {
                    return Err(bad_quote(line, "closes before the end of its cell"));
                }
                (State::Start, Some(b'"')) if self.quotes => {
                    cell.clear();
                    state = State::Quoted;
                }
                (State::Start, Some(b' ')) => cell.push(b' '),
                (State::Start | State::Bare, Some(byte)) => {
                    cell.push(byte);
                    state = State::Bare;
                }
            }
        }
    }
}

fn bad_quote(line: u64, fault: &str) -> Problem {
    let advice =
        "write a quote inside quotes as \"\", or give --no-quotes if quotes are plain text";
    Problem::at(line, format!("a quote that opens here {fault}; {advice}"))
}
