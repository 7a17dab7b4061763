//! A small shop on typed keyspaces: stock, orders by customer, and a transaction that joins them.
//!
//! Run it with `cargo run --example typed_store`.

use std::error::Error;

use quorate::{Config, Db, TypedKeyspace};
use serde::{Deserialize, Serialize};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Order {
    item: String,
    count: u32,
}

struct Shop {
    db: Db,
    stock: TypedKeyspace<String, u32>,
    /// By customer, then by number, so one customer's orders lie together and in order.
    orders: TypedKeyspace<(String, u64), Order>,
}

impl Shop {
    fn open(db: Db) -> quorate::Result<Self> {
        let stock = db.keyspace("stock")?.typed();
        let orders = db.keyspace("orders")?.typed();
        Ok(Self { db, stock, orders })
    }

    /// Takes the items from the stock and records the order, or does neither.
    fn place(&self, customer: &str, order: &Order) -> Result<u64, Box<dyn Error>> {
        let key = |number| (customer.to_owned(), number);
        self.db.transaction(|tx| {
            let in_stock = self.stock.get_in(tx, &order.item)?.unwrap_or(0);
            let left = (in_stock.checked_sub(order.count))
                .ok_or_else(|| format!("only {in_stock} {} in stock", order.item))?;
            self.stock.insert_in(tx, &order.item, &left)?;

            let mut earlier = self.orders.range_in(tx, key(0)..=key(u64::MAX));
            let last = earlier.next_back().transpose()?;
            let number = last.map_or(1, |((_, number), _)| number + 1);
            self.orders.insert_in(tx, &key(number), order)?;
            Ok(number)
        })
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let shop = Shop::open(Config::new().temporary(true).open()?)?;
    shop.stock.insert("lamps", &5)?;

    for (customer, count) in [("ada", 2), ("bob", 1), ("ada", 9), ("ada", 1)] {
        let item = "lamps".into();
        match shop.place(customer, &Order { item, count }) {
            Ok(number) => println!("{customer} orders {count}: accepted as number {number}"),
            Err(error) => println!("{customer} orders {count}: refused, {error}"),
        }
    }
    for row in shop.orders.scan_prefix("ada") {
        let ((customer, number), order) = row?;
        println!("{customer} #{number}: {order:?}");
    }
    assert_eq!(shop.stock.get("lamps")?, Some(1));
    Ok(())
}
