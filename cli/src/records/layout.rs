//! Infers a table's delimiter, and where its header is, from the first rows.
//!
//! A row is passed over as a title only if it could not be a row of the table. Where it could be
//! either, the user is asked.

use std::collections::BTreeMap;

use super::columns::same_name;
use super::rows::{Dialect, Row};
use super::text::Text;
use super::{Format, Options, Problem};

const DELIMITERS: [u8; 4] = *b"\t,;|";
const SAMPLE_ROWS: usize = 200;
/// How far down a header is looked for.
const TITLE_ROWS: usize = 30;

/// The first rows of a table. There may be none.
pub(crate) struct Sample {
    pub dialect: Dialect,
    pub rows: Vec<Row>,
}

impl Sample {
    /// Splits `text`, which starts on `line`, at `delimiter` or else at the one that fits best.
    pub(crate) fn new(
        text: &[u8],
        line: u64,
        delimiter: Option<u8>,
        options: &Options,
    ) -> Result<Self, Problem> {
        let split = |delimiter| Self::split(text, line, delimiter, options);
        if let Some(delimiter) = delimiter {
            return Ok(split(delimiter));
        }
        let usual = if options.named_format == Some(Format::Tsv) {
            b'\t'
        } else {
            b','
        };
        let samples = DELIMITERS.map(split);
        let best_fit = samples.iter().filter_map(Self::fit).max();
        let mut best = samples
            .into_iter()
            .filter(|sample| best_fit.is_some() && sample.fit() == best_fit);
        match (best.next(), best.next()) {
            // Tabs are seldom data, and bars seldom delimiters. Only this tie is ambiguous.
            (Some(first), Some(second))
                if [first.dialect.delimiter, second.dialect.delimiter] == *b",;" =>
            {
                let cause =
                    "both commas and semicolons could separate the columns; give --delimiter";
                Err(Problem::at(line, cause))
            }
            (first, _) => Ok(first.unwrap_or_else(|| split(usual))),
        }
    }

    fn split(text: &[u8], line: u64, delimiter: u8, options: &Options) -> Self {
        let dialect = Dialect {
            delimiter,
            quotes: !options.no_quotes,
            space_after_delimiter: false,
            space_at_line_end: false,
            row_limit_bytes: options.record_limit_bytes,
        };
        let mut text = Text::of(text, line);
        // A malformed row ends the sample. It is reported when the table is read.
        let rows = std::iter::from_fn(|| dialect.read_row(&mut text).ok().flatten());
        let rows = rows.take(SAMPLE_ROWS).collect();
        Self { dialect, rows }
    }

    fn filled_rows(&self) -> impl Iterator<Item = &Row> {
        self.rows.iter().filter(|row| !row.is_blank())
    }

    /// The delimiter's score, compared in order: whether all rows have the same width, how many rows
    /// it splits, and how many have the commonest width. `None` if the character seems to be data.
    fn fit(&self) -> Option<(bool, usize, usize)> {
        let is_split = |row: &&Row| row.cells.len() > 1;
        let split = self.filled_rows().filter(is_split).count();
        let from_first_split = self.filled_rows().skip_while(|row| !is_split(row)).count();
        let titles = self.filled_rows().count() - from_first_split;
        let splits_table = split >= 2 && split * 2 > from_first_split && titles <= TITLE_ROWS;
        let alike = self.usual_width().1;
        let all_alike = alike >= 2 && alike == self.filled_rows().count();
        (split > 0 && (titles == 0 || splits_table)).then_some((all_alike, split, alike))
    }

    /// The commonest number of cells in a row, and how many rows have it.
    fn usual_width(&self) -> (usize, usize) {
        let mut rows_by_width = BTreeMap::new();
        for row in self.filled_rows() {
            *rows_by_width.entry(row.cells.len()).or_insert(0) += 1;
        }
        let split_rows = rows_by_width.into_iter().filter(|&(width, _)| width > 1);
        split_rows.max_by_key(|&(_, rows)| rows).unwrap_or((1, 0))
    }

    /// The header's place in `rows`, or the first row's if there is no header.
    pub(crate) fn first_row(&self, options: &Options) -> Result<Option<usize>, Problem> {
        let Some(top) = self.rows.iter().position(|row| !row.is_blank()) else {
            return Ok(None);
        };
        if options.no_header || options.skip_lines.is_some() {
            return Ok(Some(top));
        }
        let near_top = || {
            (top..self.rows.len())
                .take(TITLE_ROWS)
                .filter(|&index| !self.rows[index].is_blank())
        };
        let width = if self.fit().is_some() {
            self.usual_width().0
        } else {
            1
        };

        let wanted = [&options.key, &options.value].into_iter().flatten();
        let names: Vec<_> = wanted
            .filter(|name| name.parse::<usize>().is_err())
            .collect();
        let has_names = |&index: &usize| {
            let row = &self.rows[index];
            let has = |name: &&String| row.filled().any(|cell| same_name(cell, name));
            !names.is_empty() && names.iter().all(has) && (width == 1 || row.filled().count() > 1)
        };
        let named = near_top().find(has_names);

        let header = near_top()
            .find(|&index| !self.is_title(index, width))
            .unwrap_or(top);
        if named.is_some_and(|named| named <= header) {
            return Ok(named);
        }
        let filled = |index: usize| self.rows[index].filled().count();
        let in_doubt = |below: usize| {
            let (upper, lower) = (self.rows[header].line, self.rows[below].line);
            let cause = format!(
                "the header could be this line (give --skip {}) or line {lower} (give --skip {})",
                upper - 1,
                lower - 1,
            );
            Err(Problem::at(upper, cause))
        };
        // Names of groups of columns stand right above the header, with gaps between them.
        if let Some(below) =
            near_top().find(|&index| index == header + 1 && filled(header) < filled(index))
        {
            match named {
                Some(named) if named == below => return Ok(Some(below)),
                None if self.heads_numbers(below) => return in_doubt(below),
                _ => {}
            }
        }
        // Details of an export stand in a block of their own, above an empty row.
        if let Some(below) =
            near_top().find(|&index| index > header && self.rows[index - 1].is_blank())
        {
            let narrower = (header..below).all(|index| filled(index) < filled(below))
                && filled(below) * 2 > width
                && !self.has_numbers(below);
            if narrower || named == Some(below) {
                return Ok(Some(below));
            }
            if named.is_none() && self.heads_numbers(below) && !self.heads_numbers(header) {
                return in_doubt(below);
            }
        }
        Ok(Some(header))
    }

    fn is_title(&self, index: usize, width: usize) -> bool {
        let row = &self.rows[index];
        let is_comment = row.cells[0].starts_with('#') && row.cells.len() != width;
        let is_alone = width > 1 && row.filled().count() == 1 && !row.cells[0].trim().is_empty();
        // Spreadsheets pad a title with empty cells, but so does a header that names one column.
        let above_header = || {
            let next = (index + 1..self.rows.len()).find(|&next| !self.rows[next].is_blank());
            next.is_some_and(|next| next > index + 1 || !self.has_numbers(next))
                && self.rows[index + 1..]
                    .iter()
                    .any(|row| row.filled().count() > 1)
        };
        is_comment || (is_alone && (row.cells.len() == 1 || above_header()))
    }

    fn has_numbers(&self, index: usize) -> bool {
        self.rows[index].filled().any(is_number)
    }

    /// Whether the row is all words, and one of them stands above a column that is mostly numbers.
    fn heads_numbers(&self, index: usize) -> bool {
        let heads = |column: usize| {
            let below = self.rows[index + 1..]
                .iter()
                .filter_map(|row| row.cells.get(column));
            let (numbers, words): (Vec<_>, Vec<_>) = below
                .map(|cell| cell.trim())
                .filter(|cell| !cell.is_empty())
                .partition(|cell| is_number(cell));
            !self.rows[index].cells[column].trim().is_empty() && numbers.len() > words.len() * 4
        };
        !self.has_numbers(index) && (0..self.rows[index].cells.len()).any(heads)
    }
}

/// Amounts, dates and times, however they are written.
pub(crate) fn is_number(cell: &str) -> bool {
    cell.trim_start_matches(['-', '+'])
        .starts_with(|first: char| first.is_ascii_digit())
}
