//! The README's program. It keeps its database in `data`, below the current folder.

fn main() -> quorate::Result<()> {
    let db = quorate::Db::open("data")?;
    db.insert("greeting", "hello")?; // durable when it returns
    let users = db.keyspace("users")?;
    users.insert("ada", "admin")?;
    for row in users.scan_prefix("a") {
        println!("{:?}", row?);
    }
    Ok(())
}
