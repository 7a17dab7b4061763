//! The importer's reader on any bytes: it never panics, reads text alike in either encoding, and
//! gives back the cells of a table that was written properly.

#![no_main]

#[allow(dead_code)]
#[path = "../../cli/src/records/mod.rs"]
mod records;

use std::io::Cursor;

use records::{Format, Options, Record, Records};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&flags, file)) = input.split_first() else {
        return;
    };
    let options = options(flags);
    let records = read(file, &options);
    if let Ok(records) = &records {
        assert!(records.is_sorted_by_key(|record| record.line));
    }
    if let Ok(text) = str::from_utf8(file) {
        // A mark followed by a zero is that of UTF-32.
        let marked = format!("\u{feff}{}", text.trim_start_matches('\0'));
        let wide: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(read(marked.as_bytes(), &options), read(&wide, &options));
        check_table_of(text);
    }
});

fn options(flags: u8) -> Options {
    let is_set = |bit: u8| flags >> bit & 1 == 1;
    Options {
        named_format: [
            None,
            Some(Format::Csv),
            Some(Format::Tsv),
            Some(Format::Jsonl),
        ][usize::from(flags & 3)],
        key: is_set(2).then(|| "key".into()),
        value: is_set(3).then(|| "2".into()),
        delimiter: is_set(4).then_some(b';'),
        no_header: is_set(5),
        no_quotes: is_set(6),
        skip_lines: is_set(7).then_some(1),
        record_limit_bytes: 1000,
        ..Options::default()
    }
}

fn read(file: &[u8], options: &Options) -> Result<Vec<Record>, String> {
    let mut records =
        Records::open(Cursor::new(file), options).map_err(|problem| problem.to_string())?;
    let all = std::iter::from_fn(|| records.read().transpose());
    all.collect::<Result<_, _>>()
        .map_err(|problem| problem.to_string())
}

fn check_table_of(text: &str) {
    let cells: Vec<&str> = text.split('\0').collect();
    let row =
        |(number, cell): (usize, &&str)| format!("{number},\"{}\"\n", cell.replace('"', "\"\""));
    let rows: String = cells.iter().enumerate().map(row).collect();
    let options = Options {
        value: Some("value".into()),
        record_limit_bytes: usize::MAX,
        ..Options::default()
    };
    let records = read(format!("key,value\n{rows}").as_bytes(), &options).unwrap();
    assert!(
        records
            .iter()
            .map(|record| &record.value[..])
            .eq(cells.iter().map(|cell| cell.as_bytes()))
    );
}
