//! The methods that every table has.

/// The methods that take a view or follow the writes. They need no bounds. For their examples, `new` is
/// the text of an expression that makes a table, and `write` that of a call that writes to it.
macro_rules! read_methods {
    ($guard:ident, $snapshot:ident<$($param:ident),+>, new: $new:literal, write: $write:literal) => {
        /// The table at this instant, to hold on this thread. O(1).
        #[inline(always)]
        pub fn view(&self) -> $guard<'_, $($param),+> {
            $guard(self.engine.view())
        }

        /// The table at this instant, to hold for as long as you like. O(1).
        ///
        /// # Examples
        ///
        /// ```
        #[doc = concat!("let table = ", $new, ";")]
        /// let before = table.snapshot();
        #[doc = concat!("table.", $write, ";")]
        /// assert!(before.is_empty() && before.revision() < table.view().revision());
        /// ```
        #[must_use]
        pub fn snapshot(&self) -> $snapshot<$($param),+> {
            $snapshot(self.engine.snapshot())
        }

        /// A number that starts at 0 and grows by one with each published write. A batch is one
        /// write. Upkeep leaves it alone, and so does the removal of what is not there. O(1).
        ///
        /// # Examples
        ///
        /// ```
        #[doc = concat!("let table = ", $new, ";")]
        #[doc = concat!("table.", $write, ";")]
        /// table.maintain();
        /// assert_eq!(table.revision(), 1);
        /// ```
        pub fn revision(&self) -> u64 {
            self.engine.pin().revision()
        }

        /// A snapshot, as soon as the [`revision`](Self::revision) is greater than `revision`.
        ///
        /// Pass the revision of the last snapshot that you handled, and you never miss the last
        /// write, though one snapshot may cover several. It works on any runtime, and is safe to
        /// cancel.
        ///
        /// # Examples
        ///
        /// ```
        /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
        #[doc = concat!("let table = ", $new, ";")]
        /// let (old, writer) = (table.snapshot(), table.clone());
        #[doc = concat!("tokio::spawn(async move { writer.", $write, " });")]
        /// let new = table.changed(old.revision()).await;
        /// assert_eq!(new.diff(&old).count(), 1);
        /// # });
        /// ```
        pub async fn changed(&self, revision: u64) -> $snapshot<$($param),+> {
            $snapshot(self.engine.changed(revision).await)
        }

        /// As [`changed`](Self::changed), but blocks the thread. `None` once `timeout` has passed.
        ///
        /// # Examples
        ///
        /// ```
        /// use std::time::Duration;
        ///
        #[doc = concat!("let table = ", $new, ";")]
        /// let (seen, writer) = (table.revision(), table.clone());
        #[doc = concat!("std::thread::spawn(move || writer.", $write, ");")]
        /// let new = table.wait_changed(seen, Duration::from_secs(60)).unwrap();
        /// assert!(table.wait_changed(new.revision(), Duration::ZERO).is_none());
        /// ```
        #[must_use]
        pub fn wait_changed(
            &self,
            revision: u64,
            timeout: std::time::Duration,
        ) -> Option<$snapshot<$($param),+>> {
            self.engine.wait_changed(revision, timeout).map($snapshot)
        }
    };
}
pub(crate) use read_methods;

/// The methods that write in batches, do upkeep and change settings. The doc comments are the examples of
/// `batch` and `try_batch`.
macro_rules! write_methods {
    (
        $batch:ident<$($param:ident),+>,
        has_front: $has_front:literal,
        $(#[$batch_example:meta])*
        batch,
        $(#[$try_batch_example:meta])*
        try_batch,
    ) => {
        /// Makes several writes that become visible at once, or not at all if `edit` panics. Other
        /// writers wait meanwhile; readers do not. It returns what `edit` does, and the writes are made
        /// whatever that is.
        ///
        $(#[$batch_example])*
        #[track_caller]
        #[inline]
        pub fn batch<R>(&self, edit: impl FnOnce(&mut $batch<'_, $($param),+>) -> R) -> R {
            self.engine.write(|draft| edit(&mut $batch(draft)))
        }

        /// As [`batch`](Self::batch), for an `edit` that may fail.
        ///
        /// # Errors
        ///
        /// If `edit` returns an error. None of its writes are then made.
        ///
        $(#[$try_batch_example])*
        #[track_caller]
        pub fn try_batch<R, E>(
            &self,
            edit: impl FnOnce(&mut $batch<'_, $($param),+>) -> Result<R, E>,
        ) -> Result<R, E> {
            self.engine.try_write(|draft| edit(&mut $batch(draft)))
        }

        /// Removes every entry. O(1), apart from dropping them later.
        #[track_caller]
        pub fn clear(&self) {
            self.batch(|batch| batch.clear());
        }

        /// Counts all finished reads, reshapes the table to suit them, and frees what can be freed.
        ///
        /// The worker does this by itself. Call it under [`Maintenance::Manual`](crate::Maintenance), or
        /// in a test. Its cost follows the traffic since the last call and the size of the front. It
        /// waits for writers, and up to 50 ms for a reader that has stalled in mid-call.
        #[track_caller]
        pub fn maintain(&self) {
            self.engine.maintain();
        }

        /// Counts and sizes, for monitoring. Its cost follows the number of threads that have read.
        pub fn stats(&self) -> $crate::Stats {
            self.engine.served().stats()
        }

        /// The settings of the sketch and the front now, with the defaults worked out for the table's
        /// size. O(1).
        #[track_caller]
        pub fn tuning(&self) -> $crate::Tuning {
            self.engine.served().tuning()
        }

        /// Changes the settings of the sketch and the front while the table serves. It takes time in
        /// proportion to the sketch, or to the table if the front's capacity changes.
        ///
        /// Hot keys keep their counts; in a sketch of a new shape, the rest may start from zero. A width
        /// or half-life that followed the table's size goes on doing so, unless `tuning` changes it.
        ///
        /// # Errors
        ///
        /// If a setting is out of range. Nothing is then changed. A [`RangeMap`](crate::RangeMap) has no
        /// front, so its `front_capacity` must stay 0.
        #[track_caller]
        pub fn retune(&self, tuning: $crate::Tuning) -> Result<(), $crate::BuildError> {
            if let (false, capacity @ 1..) = ($has_front, tuning.front_capacity) {
                let problem = format!("is {capacity}, but must be 0, as this table has no front");
                return Err($crate::BuildError::new("front_capacity", problem));
            }
            self.engine.served().retune(tuning)
        }
    };
}
pub(crate) use write_methods;
