//! `import`: files as people save them give the clean file's result, or a refusal that names the line.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::support::{Ran, Sandbox};

const CLEAN: &str = "id,name,city\n1,Zoë Müller,\"Köln, Süd\"\n2,José Muñoz,São Paulo\n3,Françoise Lefèvre,Besançon\n";
const CLEAN_SCAN: &str = "\
1\t{\"id\":\"1\",\"name\":\"Zoë Müller\",\"city\":\"Köln, Süd\"}
2\t{\"id\":\"2\",\"name\":\"José Muñoz\",\"city\":\"São Paulo\"}
3\t{\"id\":\"3\",\"name\":\"Françoise Lefèvre\",\"city\":\"Besançon\"}
";

fn import(contents: impl AsRef<[u8]>, flags: &str) -> (Sandbox, Ran) {
    let sandbox = Sandbox::new();
    sandbox.write("input", contents);
    let ran = sandbox.run(&format!("import input --db data {flags}"));
    (sandbox, ran)
}

#[track_caller]
fn imported(contents: impl AsRef<[u8]>, flags: &str) -> String {
    let (sandbox, ran) = import(contents, flags);
    ran.ok();
    sandbox.ok("scan --db data")
}

#[track_caller]
fn assert_refused(contents: impl AsRef<[u8]>, flags: &str, line: u64, cause: &str) {
    let (sandbox, ran) = import(contents, flags);
    ran.exits(2).says(&format!("line {line}:")).says(cause);
    assert!(!sandbox.path("data").exists());
}

#[test]
fn every_encoding_gives_the_same_rows() {
    let marked = format!("\u{feff}{CLEAN}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let files: [Vec<u8>; 6] = [
        CLEAN.into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(),
    ];
    for file in files {
        assert_eq!(imported(file, ""), CLEAN_SCAN);
    }
    let russian = encoding_rs::WINDOWS_1251
        .encode("k,v\n1,Съешь ещё этих мягких французских булок\n")
        .0;
    assert_eq!(
        imported(russian, "--value v"),
        "1\tСъешь ещё этих мягких французских булок\n"
    );
}

#[test]
fn every_layout_gives_the_same_rows() {
    let delimited = |delimiter: &str| {
        CLEAN
            .replace(',', delimiter)
            .replace(&format!("{delimiter} Süd"), ", Süd")
    };
    for file in [
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.trim_end().into(),
        CLEAN.replace('\n', "\n\n,,\n"),
        CLEAN.replace('\n', ",\n"),
        delimited(";"),
        delimited("\t"),
        delimited("|"),
        delimited(", "),
        format!("sep=;\n{}", delimited(";")),
        format!("Customers\n{CLEAN}"),
        format!("Customers,,\n,,\n{CLEAN}"),
        format!("# Customers, by number\n{CLEAN}"),
    ] {
        assert_eq!(imported(&file, ""), CLEAN_SCAN, "{file}");
    }
}

#[test]
fn the_lines_of_a_quoted_cell_do_not_choose_the_delimiter() {
    assert_eq!(
        imported("k,v\n1,\"a;b\nc;d\ne;f\"\n", "--value 2"),
        "1\ta;b\\nc;d\\ne;f\n"
    );
}

#[test]
fn columns_are_found_by_name_in_any_case_or_by_number() {
    let file = "User ID,E-Mail\n7,a@example.org\n";
    for flags in [
        "--key email --value user_id",
        "--key 2 --value 1",
        "--key E-MAIL --value 'User ID'",
    ] {
        assert_eq!(imported(file, flags), "a@example.org\t7\n");
    }
    assert_eq!(
        imported("Who,,Pay,\nid,name,net,tax\n1,a,2,3\n", "--value net"),
        "1\t2\n"
    );
    import("id,name,net\n1,a,2\nTotal,,2\n", "")
        .1
        .exits(0)
        .says("line 3 looks like a row of totals");
    import("1,a\n2,b\n", "").1.exits(0).says("--no-header");
    assert_refused(file, "--key phone", 1, "only \"User ID\", \"E-Mail\"");
    assert_eq!(
        imported("a;b\n", "--no-header"),
        "a\t{\"1\":\"a\",\"2\":\"b\"}\n"
    );
}

#[test]
fn json_keeps_its_digits_in_every_form() {
    let expected = "1\t{\"id\":1,\"n\":1.10}\n2\t{\"n\":123456789012345678901234,\"id\":2}\n";
    let (first, second) = (
        "{\"id\": 1,\n \"n\": 1.10}",
        "{\"n\":123456789012345678901234,\"id\":2}",
    );
    assert_eq!(imported(format!("{first}\r\n\r\n{second}"), ""), expected);
    assert_eq!(
        imported(format!("[{first},{second}]"), "--key ID"),
        expected
    );
}

#[test]
fn bad_or_ambiguous_input_is_refused_with_its_line() {
    assert_refused("k,v\na,1\nb,\"2\nc,3\n", "", 3, "never closed");
    assert_refused("k,v\na,1\nb,2,3\n", "", 3, "3 columns");
    assert_refused("k,v,w\na,1,2\nb,2\n", "", 3, "cut short");
    assert_refused("k,v\na,1\n,2\n", "", 3, "is empty");
    assert_refused("k,k\na,1\n", "", 1, "two columns");
    assert_refused("Who,,Pay,\nid,name,net,tax\n1,a,2,3\n", "", 1, "--skip 1");
    assert_refused("a,b;c\n1,2;3\n", "", 1, "--delimiter");
    assert_refused(b"k,v\n\xc3\xa9,1\n\xff,2\n", "", 3, "--encoding");
    assert_refused(b"k,v\n5 \x80,\xa33\n", "", 2, "--encoding windows-1252");
    assert_refused(b"PK\x03\x04", "", 1, "workbook");
    assert_refused("{\"k\":1}\n{\"k\":2\n{\"k\":3}\n", "", 2, "never closed");
    assert_refused("{\"k\":1}\n{\"other\":2}\n", "", 2, "no field");
    assert_refused("{\"key\":\"a\",\"value_base64\":\"!\"}", "", 1, "Base64");
    assert_refused(
        format!("k,v\na,1\n{},2\n", "k".repeat(40_000)),
        "",
        3,
        "32 KiB",
    );
}

#[test]
fn a_fault_past_the_first_batch_changes_nothing() {
    let rows: String = (0..25_000).map(|row| format!("{row},x\n")).collect();
    assert_refused(format!("k,v\n{rows}last,\"x\n"), "", 25_002, "never closed");
}

#[test]
fn the_last_of_duplicate_keys_wins_with_a_warning() {
    let (sandbox, ran) = import("k,v\na,1\nb,2\na,3\n", "--value v");
    assert_eq!(ran.says("line 4 repeats \"a\"").ok(), "imported 2 keys\n");
    assert_eq!(sandbox.ok("scan --db data"), "a\t3\nb\t2\n");
}

#[test]
fn an_export_imports_to_the_same_bytes() {
    let sandbox = Sandbox::new();
    let mut random = StdRng::seed_from_u64(1);
    let mut entries = vec![
        (vec![], vec![]),
        (b"\"\\\n".to_vec(), "\u{feff} é\0".into()),
    ];
    entries.extend((0..200).map(|_| {
        (
            random.random::<[u8; 3]>().into(),
            random.random::<[u8; 2]>().into(),
        )
    }));
    let mut batch = quorate::Batch::new();
    for (key, value) in &entries {
        batch.insert(key, value);
    }
    quorate::Db::open(sandbox.path("one"))
        .unwrap()
        .apply_batch(batch)
        .unwrap();
    Ran::of(&mut sandbox.shell("quorate export --db one | quorate import /dev/stdin --db other"))
        .ok();
    let other = quorate::Db::open(sandbox.path("other")).unwrap();
    let copied = other
        .iter()
        .map(Result::unwrap)
        .map(|(key, value)| (key.to_vec(), value.to_vec()));
    entries.sort();
    assert_eq!(copied.collect::<Vec<_>>(), entries);
}

#[test]
fn what_another_csv_writer_wrote_is_read_back() {
    let mut random = StdRng::seed_from_u64(2);
    let pieces = [
        "a", "é", "7", " ", ",", ";", "\t", "\"", "\n", "\r\n", "\\", "#",
    ];
    for delimiter in *b",;\t" {
        let mut writer = csv::WriterBuilder::new()
            .delimiter(delimiter)
            .from_writer(Vec::new());
        writer.write_record(["k", "a", "b"]).unwrap();
        let mut expected = Vec::new();
        for row in 0..500 {
            let mut cell = || {
                (0..random.random_range(0..5))
                    .map(|_| *pieces.choose(&mut random).unwrap())
                    .collect()
            };
            let cells: [String; 3] = [format!("{row:03}"), cell(), cell()];
            writer.write_record(&cells).unwrap();
            expected.push(json!({"k": cells[0], "a": cells[1], "b": cells[2]}));
        }
        let (sandbox, ran) = import(writer.into_inner().unwrap(), "");
        ran.ok();
        let parse = |text: &str| serde_json::from_str::<Value>(text).unwrap();
        let exported = sandbox.ok("export --db data");
        let rows = exported
            .lines()
            .map(|line| parse(parse(line)["value"].as_str().unwrap()));
        assert_eq!(rows.collect::<Vec<_>>(), expected);
    }
}

#[test]
fn every_tree_of_a_sled_database_moves_and_the_source_stays() {
    let sandbox = Sandbox::new();
    let old = sled::Config::new()
        .path(sandbox.path("old"))
        .segment_size(1 << 16)
        .open()
        .unwrap();
    old.insert("k", "in the default tree").unwrap();
    old.open_tree("default")
        .unwrap()
        .insert("k", "in a tree of that name")
        .unwrap();
    old.open_tree(b"\xff")
        .unwrap()
        .insert("k", "in a binary name")
        .unwrap();
    old.open_tree("empty").unwrap();
    let large = "x".repeat(1 << 20);
    old.open_tree("files")
        .unwrap()
        .insert("large", large.as_str())
        .unwrap();
    old.flush().unwrap();
    sandbox
        .run("import --from-sled old --db data")
        .exits(3)
        .says("another program");
    drop(old);
    // sled's threads may hold the lock a little longer.
    let lock = std::fs::File::open(sandbox.path("old/db")).unwrap();
    lock.lock_shared().unwrap();

    let before = sandbox.files("old");
    sandbox.run("import --from-sled old --db old/new").exits(2);
    sandbox
        .run("import --from-sled . --db data")
        .exits(2)
        .says("not a sled database");
    sandbox
        .run("import --from-sled old --db data")
        .exits(0)
        .says("default-2");
    assert!(sandbox.files("old") == before);
    assert_eq!(sandbox.ok("get k --db data"), "in the default tree");
    assert_eq!(
        sandbox.ok("get k --keyspace default-2 --db data"),
        "in a tree of that name"
    );
    assert_eq!(
        sandbox.ok("get k --keyspace tree-_ff --db data"),
        "in a binary name"
    );
    assert_eq!(sandbox.ok("scan --keyspace empty --db data"), "");
    assert!(sandbox.ok("get large --keyspace files --db data") == large);
}
