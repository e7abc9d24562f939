//! The standard traits of a table, and of whatever holds its view.

/// Has `$type` print, compare and serialise as its view does. `$held` dereferences to that view.
macro_rules! traits_of_view {
    ($type:ty, $view:ident<$($param:ident),+>, |$this:ident| $held:expr) => {
        impl<$($param),+> std::fmt::Debug for $type
        where
            $view<$($param),+>: std::fmt::Debug,
        {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let $this = self;
                <$view<$($param),+>>::fmt(&$held, f)
            }
        }

        /// Compares all the entries of each at one instant, in O(n). `diff` is the quick way to find changes.
        impl<$($param),+> PartialEq for $type
        where
            $view<$($param),+>: PartialEq,
        {
            fn eq(&self, other: &Self) -> bool {
                let [ours, theirs] = [self, other].map(|$this| $held);
                <$view<$($param),+> as PartialEq>::eq(&ours, &theirs)
            }
        }

        impl<$($param),+> Eq for $type where $view<$($param),+>: Eq {}

        /// Writes the entries of one instant, in order.
        #[cfg(feature = "serde")]
        impl<$($param),+> ::serde::Serialize for $type
        where
            $view<$($param),+>: ::serde::Serialize,
        {
            fn serialize<T: ::serde::Serializer>(&self, serializer: T) -> Result<T::Ok, T::Error> {
                let $this = self;
                <$view<$($param),+>>::serialize(&$held, serializer)
            }
        }
    };
}
pub(crate) use traits_of_view;

/// Gives a table the traits of a handle, and those of its view.
macro_rules! table_traits {
    ($table:ident, $view:ident<$($param:ident),+>) => {
        /// Another handle to the same table. O(1). For a separate copy, collect a view.
        impl<$($param),+> Clone for $table<$($param),+> {
            fn clone(&self) -> Self {
                Self {
                    engine: self.engine.clone(),
                }
            }
        }

        // A write that panics is never published, so no half-made state can be seen afterwards.
        impl<$($param: std::panic::RefUnwindSafe),+> std::panic::UnwindSafe for $table<$($param),+> {}
        impl<$($param: std::panic::RefUnwindSafe),+> std::panic::RefUnwindSafe for $table<$($param),+> {}
        impl<$($param: std::panic::RefUnwindSafe),+> std::panic::UnwindSafe for $view<$($param),+> {}
        impl<$($param: std::panic::RefUnwindSafe),+> std::panic::RefUnwindSafe for $view<$($param),+> {}

        $crate::family::traits_of_view!($table<$($param),+>, $view<$($param),+>, |table| table.snapshot());
    };
}
pub(crate) use table_traits;
