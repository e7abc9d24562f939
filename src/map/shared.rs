//! The parts of the map's interface that the layers on its engine have too, written once.

/// Declares a builder with the map's settings. The caller adds `build`.
macro_rules! builder_type {
    (
        $(#[$doc:meta])*
        $name:ident<$($param:ident),+ $(; $last:ident = $default:ty)?>, builds: $builds:ty
    ) => {
        $(#[$doc])*
        #[must_use = "a builder does nothing until `build` is called"]
        pub struct $name<$($param),+ $(, $last = $default)?> {
            settings: $crate::engine::settings::Settings,
            builds: std::marker::PhantomData<$builds>,
        }

        impl<$($param),+ $(, $last)?> $name<$($param),+ $(, $last)?> {
            $crate::engine::settings::setting_methods!(front);
        }

        impl<$($param),+> Default for $name<$($param),+> {
            fn default() -> Self {
                Self {
                    settings: Default::default(),
                    builds: std::marker::PhantomData,
                }
            }
        }

        impl<$($param),+ $(, $last)?> Clone for $name<$($param),+ $(, $last)?> {
            fn clone(&self) -> Self {
                Self {
                    settings: self.settings.clone(),
                    builds: std::marker::PhantomData,
                }
            }
        }

        impl<$($param),+ $(, $last)?> std::fmt::Debug for $name<$($param),+ $(, $last)?> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($name)).field(&self.settings).finish()
            }
        }
    };
}
pub(crate) use builder_type;

/// Declares the two ways to hold a view: a guard and a snapshot.
macro_rules! view_holders {
    (
        view: $view:ident<$($param:ident $(= $default:ty)?),+>,
        deref: #[$inline:meta],
        $(#[$guard_doc:meta])*
        guard: $guard:ident,
        $(#[$snapshot_doc:meta])*
        snapshot: $snapshot:ident,
    ) => {
        $(#[$guard_doc])*
        #[must_use = "a guard that is not used shows nothing"]
        pub struct $guard<'a, $($param $(= $default)?),+>(
            pub(super) $crate::reclaim::Viewed<'a, $view<$($param),+>>,
        );

        impl<$($param),+> std::ops::Deref for $guard<'_, $($param),+> {
            type Target = $view<$($param),+>;

            #[$inline]
            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }

        $(#[$snapshot_doc])*
        pub struct $snapshot<$($param $(= $default)?),+>(pub(super) $crate::engine::Held<$view<$($param),+>>);

        impl<$($param),+> std::ops::Deref for $snapshot<$($param),+> {
            type Target = $view<$($param),+>;

            #[$inline]
            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }

        impl<$($param),+> Clone for $snapshot<$($param),+> {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }
    };
}
pub(crate) use view_holders;

/// Gives a type with an `engine` the methods that follow its writes. For their examples, `new` is
/// the text of an expression that makes one, and `write` that of a call that writes to it.
macro_rules! watch_methods {
    ($snapshot:ident<$($param:ident),+>, new: $new:literal, write: $write:literal) => {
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
pub(crate) use watch_methods;
