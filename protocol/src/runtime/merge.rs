//! Walking several disks' rows side by side.

use std::iter;

use bytes::Bytes;
use quorate_engine::Result;

/// A key, and what each source that has it holds there, by the source's index.
type Merged<T> = (Bytes, Vec<(usize, T)>);

/// Merges sources that are each in key order, and have each key at most once.
pub(crate) fn merge_by_key<T>(
    sources: impl IntoIterator<Item = impl Iterator<Item = Result<(Bytes, T)>>>,
) -> impl Iterator<Item = Result<Merged<T>>> {
    let mut sources: Vec<_> = sources.into_iter().map(Iterator::peekable).collect();
    iter::from_fn(move || {
        let mut least: Option<Bytes> = None;
        for source in &mut sources {
            match source.peek() {
                Some(Ok((key, _))) if least.as_ref().is_none_or(|least| key < least) => {
                    least = Some(key.clone());
                }
                Some(Err(_)) => return source.next()?.err().map(Err),
                _ => {}
            }
        }
        let key = least?;
        let rows = (sources.iter_mut().enumerate()).filter_map(|(index, source)| {
            let row = source.next_if(|row| matches!(row, Ok((own, _)) if *own == key))?;
            Some((index, row.ok()?.1))
        });
        let rows = rows.collect();
        Some(Ok((key, rows)))
    })
}

#[cfg(test)]
mod tests {
    use quorate_engine::Error;

    use super::*;

    fn row(key: &'static str, value: u8) -> Result<(Bytes, u8)> {
        Ok((key.into(), value))
    }

    #[test]
    fn equal_keys_come_together_and_an_error_is_passed_on() {
        let first = vec![row("a", 1), row("c", 2), Err(Error::invalid("bad"))];
        let second = vec![row("b", 3), row("c", 4), row("d", 5)];
        let mut merged = merge_by_key([first.into_iter(), second.into_iter()]);
        let mut next = || merged.next().unwrap();
        assert_eq!(next().unwrap(), ("a".into(), vec![(0, 1)]));
        assert_eq!(next().unwrap(), ("b".into(), vec![(1, 3)]));
        assert_eq!(next().unwrap(), ("c".into(), vec![(0, 2), (1, 4)]));
        assert!(next().is_err());
    }
}
