//! Turns the rows of a CSV or TSV file into records. Every row must fit the header, and cells are
//! kept exactly as they are.

use std::collections::BTreeSet;
use std::io::Read;

use super::layout::{Sample, is_number};
use super::rows::{Dialect, Row};
use super::text::Text;
use super::{Format, Options, Problem, Record, SAMPLE_BYTES, columns, quote};

pub(crate) struct Table {
    dialect: Dialect,
    columns: Vec<Column>,
    /// How many cells a row needs: those after the last named column may be left out.
    min_width: usize,
    key: usize,
    value: Option<usize>,
    header: Option<Row>,
    /// Without a header, the row that was read to count the columns.
    first_row: Option<Row>,
    first_line: u64,
    oddities_noted: BTreeSet<&'static str>,
}

struct Column {
    /// The name as a JSON string.
    label: String,
    /// An unnamed column is usually a delimiter too many, so its empty cells are left out.
    unnamed: bool,
}

impl Table {
    /// Reads up to the first row of data. `None` if the file holds nothing.
    pub(crate) fn open(
        text: &mut Text<impl Read>,
        options: &Options,
        notes: &mut Vec<String>,
    ) -> Result<Option<Self>, Problem> {
        let declared = declared_delimiter(text)?;
        let tab = (options.format == Some(Format::Tsv)).then_some(b'\t');
        let delimiter = options.delimiter.or(declared).or(tab);
        let line = text.line();
        let sample = Sample::new(text.sample(SAMPLE_BYTES)?, line, delimiter, options)?;
        let (titles, rows) = sample
            .rows
            .split_at(sample.first_row(options)?.unwrap_or(0));
        if let Some(first) = rows.first() {
            text.skip_lines(first.line - line)?;
            if let Some(title) = titles.iter().find_map(|row| row.filled().next()) {
                notes.push(format!(
                    "took line {} as the header, and skipped the title {} above it; if that is wrong, give --skip",
                    first.line,
                    quote(title),
                ));
            }
        }
        let dialect = with_spacing(sample.dialect, rows, options);
        let Some(first) = read_filled_row(&dialect, text)? else {
            return Ok(None);
        };
        let mostly_numbers =
            first.filled().filter(|cell| is_number(cell)).count() * 2 >= first.filled().count();
        if !options.no_header && (mostly_numbers || is_number(&first.cells[0])) {
            let line = first.line;
            notes.push(format!("took line {line} as the header, though it has numbers; if it is data, give --no-header"));
        }
        Self::new(dialect, first, rows, options).map(Some)
    }

    fn new(
        dialect: Dialect,
        first: Row,
        sample: &[Row],
        options: &Options,
    ) -> Result<Self, Problem> {
        let problem = |cause| Problem::at(first.line, cause);
        let is_unnamed = |index: usize| !options.no_header && first.cells[index].trim().is_empty();
        let name = |index: usize| match options.no_header || is_unnamed(index) {
            true => (index + 1).to_string(),
            false => first.cells[index].trim().to_owned(),
        };
        let width = first.cells.len();
        let names: Vec<String> = (0..width).map(name).collect();
        let find = |wanted: &Option<String>| {
            let found = wanted.as_ref().map(|wanted| columns::find(wanted, &names));
            found.transpose().map_err(problem)
        };
        let is_margin = |index: usize| {
            let mut cells = sample.iter().filter_map(|row| row.cells.get(index));
            is_unnamed(index) && cells.all(|cell| cell.trim().is_empty())
        };
        let key = find(&options.key)?
            .or_else(|| (0..width).find(|&index| !is_margin(index)))
            .unwrap_or(0);
        let value = find(&options.value)?;
        let mut seen = BTreeSet::new();
        if let (None, Some(name)) = (value, names.iter().find(|&name| !seen.insert(name))) {
            return Err(problem(format!(
                "two columns are called {}; rename one, choose one with --value, or give --no-header if this line is data",
                quote(name),
            )));
        }
        let column = |index: usize| Column {
            label: serde_json::Value::from(&*names[index]).to_string(),
            unnamed: is_unnamed(index),
        };
        Ok(Self {
            dialect,
            columns: (0..width).map(column).collect(),
            min_width: (0..width)
                .rposition(|index| !is_unnamed(index))
                .map_or(0, |last| last + 1),
            key,
            value,
            first_line: first.line,
            header: (!options.no_header).then(|| first.clone()),
            first_row: options.no_header.then_some(first),
            oddities_noted: BTreeSet::new(),
        })
    }

    pub(crate) fn read(
        &mut self,
        text: &mut Text<impl Read>,
        notes: &mut Vec<String>,
    ) -> Result<Option<Record>, Problem> {
        let row = match self.first_row.take() {
            Some(row) => Some(row),
            None => read_filled_row(&self.dialect, text)?,
        };
        let Some(mut row) = row else { return Ok(None) };
        self.check_width(&row)?;
        row.cells.resize(self.columns.len(), String::new());
        let key = row.cells[self.key].clone();
        if key.trim().is_empty() {
            let label = &self.columns[self.key].label;
            let cause =
                format!("the key, in column {label}, is empty; choose another column with --key");
            return Err(Problem::at(row.line, cause));
        }
        let oddity = match &self.header {
            Some(header) if header.cells == row.cells => {
                Some("repeats the header, and was read as data")
            }
            _ if is_total(&key) && row.filled().count() < row.cells.len() => {
                Some("looks like a row of totals, and was read as data")
            }
            _ => (key.trim() != key).then_some("has spaces around its key, which were kept"),
        };
        if let Some(oddity) = oddity.filter(|oddity| self.oddities_noted.insert(oddity)) {
            notes.push(format!("line {} {oddity}", row.line));
        }
        let value = match self.value {
            Some(index) => row.cells.swap_remove(index).into_bytes(),
            None => self.object(&row),
        };
        Ok(Some(Record {
            line: row.line,
            key: key.into_bytes(),
            value,
        }))
    }

    fn check_width(&self, row: &Row) -> Result<(), Problem> {
        let (cells, width) = (row.cells.len(), self.columns.len());
        let advice = if cells < self.min_width {
            "it may be cut short"
        } else if row
            .cells
            .iter()
            .skip(width)
            .any(|cell| !cell.trim().is_empty())
        {
            "put quotes around a cell that holds the delimiter"
        } else {
            return Ok(());
        };
        let (first, delimiter) = (self.first_line, char::from(self.dialect.delimiter));
        let plural = if cells == 1 { "" } else { "s" };
        Err(Problem::at(
            row.line,
            format!(
                "this row has {cells} column{plural} and line {first} has {width}, split at {delimiter:?}; {advice}, or see --delimiter and --skip"
            ),
        ))
    }

    /// The row as a JSON object of strings, in the order of the columns.
    fn object(&self, row: &Row) -> Vec<u8> {
        let mut object = vec![b'{'];
        for (column, cell) in self.columns.iter().zip(&row.cells) {
            if column.unnamed && cell.trim().is_empty() {
                continue;
            }
            if object.len() > 1 {
                object.push(b',');
            }
            object.extend_from_slice(column.label.as_bytes());
            object.push(b':');
            serde_json::to_writer(&mut object, cell).expect("a string can be written to memory");
        }
        object.push(b'}');
        object
    }
}

fn is_total(key: &str) -> bool {
    ["total", "totals", "grand total", "sum"]
        .iter()
        .any(|word| key.eq_ignore_ascii_case(word))
}

fn read_filled_row(dialect: &Dialect, text: &mut Text<impl Read>) -> Result<Option<Row>, Problem> {
    loop {
        match dialect.read_row(text)? {
            Some(row) if row.is_blank() => {}
            row => return Ok(row),
        }
    }
}

/// Takes a first line such as `sep=;`, by which a file tells Excel its delimiter.
fn declared_delimiter(text: &mut Text<impl Read>) -> Result<Option<u8>, Problem> {
    match *text.sample(SAMPLE_BYTES)? {
        [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..]
            if !b"\"\r\n".contains(&delimiter) =>
        {
            text.skip_lines(1)?;
            Ok(Some(delimiter))
        }
        _ => Ok(None),
    }
}

/// Treats spaces after delimiters or at line ends as layout if the header has them too, since they
/// cannot be part of a column's name. With no header, every sampled row must have them.
fn with_spacing(dialect: Dialect, rows: &[Row], options: &Options) -> Dialect {
    let filled = rows.iter().filter(|row| !row.is_blank());
    let evidence: Vec<&Row> = filled
        .take(if options.no_header { usize::MAX } else { 1 })
        .collect();
    let enough = evidence.len() > usize::from(options.no_header);
    let all = |shows: fn(&[String]) -> bool| enough && evidence.iter().all(|row| shows(&row.cells));
    Dialect {
        space_after_delimiter: all(|cells| cells[1..].iter().all(|cell| cell.starts_with(' '))),
        space_at_line_end: all(|cells| cells.last().is_some_and(|cell| cell.ends_with(' '))),
        ..dialect
    }
}
