//! The calls that read one key and write it, as one step.

use crate::{Keyspace, Result, Value};

/// How a compare-and-swap ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "the swap may not have happened"]
pub enum Swap {
    /// The key has the new value.
    Done,
    /// Nothing changed.
    Mismatch {
        /// The value that the key had instead.
        current: Option<Value>,
    },
}

impl Swap {
    /// Whether the key has the new value.
    pub fn is_done(&self) -> bool {
        *self == Self::Done
    }
}

impl Keyspace {
    /// Sets `key` to `new` if its value is `expected`. `None` stands for no value, so this can also
    /// create a key that must not exist, or remove one.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let db = quorate::Config::new().temporary(true).open()?;
    /// use quorate::Swap;
    ///
    /// assert!(db.compare_and_swap("owner", None, Some(b"ada"))?.is_done());
    ///
    /// let second = db.compare_and_swap("owner", None, Some(b"bob"))?;
    /// assert_eq!(second, Swap::Mismatch { current: Some("ada".into()) });
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Swap> {
        let stored = self.stored_key(key.as_ref())?;
        let write = self.write(key.as_ref(), new)?;
        let mut guard = self.engine().lock_writer()?;
        self.state.check_exists()?;
        guard.drain_pending_if(|write| write.touches_key(&stored))?;
        let current = self.engine().get(&stored)?;
        if current.as_deref() != expected {
            return Ok(Swap::Mismatch { current });
        }
        guard.commit(vec![write], self.durability)?;
        Ok(Swap::Done)
    }

    /// Replaces the value of `key` with what `update` makes of it, and returns the new value.
    /// `None` stands for no value. If another writer gets in between, `update` is called again.
    ///
    /// ```
    /// # use quorate_engine as quorate;
    /// # let db = quorate::Config::new().temporary(true).open()?;
    /// let increment = |old: Option<&[u8]>| Some([old.map_or(0, |old| old[0]) + 1]);
    ///
    /// assert_eq!(db.update_and_fetch("visits", increment)?.unwrap(), [1]);
    /// assert_eq!(db.fetch_and_update("visits", increment)?.unwrap(), [1]);
    /// assert_eq!(db.get("visits")?.unwrap(), [2]);
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn update_and_fetch<V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        update: impl FnMut(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<Value>> {
        let (_, new) = self.update(key.as_ref(), update)?;
        Ok(new.map(|new| new.as_ref().into()))
    }

    /// As [`update_and_fetch`](Self::update_and_fetch), but returns the old value.
    pub fn fetch_and_update<V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        update: impl FnMut(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<Value>> {
        self.update(key.as_ref(), update).map(|(old, _)| old)
    }

    /// Removes the least key, and returns it with its value. No two callers get the same row.
    pub fn pop_min(&self) -> Result<Option<(Value, Value)>> {
        self.pop(Self::first)
    }

    /// Removes the greatest key, and returns it with its value. No two callers get the same row.
    pub fn pop_max(&self) -> Result<Option<(Value, Value)>> {
        self.pop(Self::last)
    }

    fn update<V: AsRef<[u8]>>(
        &self,
        key: &[u8],
        mut update: impl FnMut(Option<&[u8]>) -> Option<V>,
    ) -> Result<(Option<Value>, Option<V>)> {
        let mut old = self.get(key)?;
        loop {
            let new = update(old.as_deref());
            match self.compare_and_swap(key, old.as_deref(), new.as_ref().map(V::as_ref))? {
                Swap::Done => return Ok((old, new)),
                Swap::Mismatch { current } => old = current,
            }
        }
    }

    fn pop<F>(&self, end: F) -> Result<Option<(Value, Value)>>
    where
        F: Fn(&Self) -> Result<Option<(Value, Value)>>,
    {
        let all = self.prefix_span(&[]);
        let mut guard = self.engine().lock_writer()?;
        guard.drain_pending_if(|write| write.touches(&all))?;
        let row = end(self)?;
        if let Some((key, _)) = &row {
            guard.commit(vec![self.write(key, None)?], self.durability)?;
        }
        Ok(row)
    }
}

#[cfg(test)]
mod tests {
    use crate::rows::{Direction, Span};
    use crate::simulation::SimulatedDisk;

    #[test]
    fn a_queue_does_not_step_over_all_that_it_has_popped() {
        let db = SimulatedDisk::new().open().unwrap();
        let queue = db.buffered();
        (0..1000_u32).for_each(|job| queue.insert(job.to_be_bytes(), "").unwrap());
        for _ in 0..400 {
            queue.pop_min().and(queue.pop_max()).unwrap();
        }
        db.checkpoint().unwrap();

        let view = db.engine().read_view();
        let mut rest = Span::prefixed(&[0]);
        for direction in [Direction::Forward, Direction::Backward] {
            (view.layers.active).skip_gap(&mut rest, direction, view.position);
        }
        let job = |key: &[u8]| u32::from_be_bytes(key[1..5].try_into().unwrap());
        assert!((360..=400).contains(&job(&rest.start)) && (599..640).contains(&job(&rest.end)));
    }
}
