//! A table's view, and the three ways to hold one.

/// Declares a view, and a guard, a snapshot and a batch that dereference to it and have its standard traits.
macro_rules! view_types {
    (
        table: $table:ident,
        contents: $contents:ty,
        $(#[$view_doc:meta])*
        view: $view:ident<$($param:ident $(= $default:ty)?),+>,
        $(#[$guard_doc:meta])*
        guard: $guard:ident,
        $(#[$snapshot_doc:meta])*
        snapshot: $snapshot:ident,
        $(#[$batch_doc:meta])*
        batch: $batch:ident,
    ) => {
        $crate::engine::view_type!($(#[$view_doc])* $view<$($param $(= $default)?),+>, $contents);

        $(#[$guard_doc])*
        #[must_use = "a guard that is not used shows nothing"]
        pub struct $guard<'a, $($param $(= $default)?),+>(
            pub(super) $crate::reclaim::Viewed<'a, $crate::engine::Version<$contents>>,
        );

        $(#[$snapshot_doc])*
        pub struct $snapshot<$($param $(= $default)?),+>(
            pub(super) $crate::engine::Held<$contents>,
        );

        $(#[$batch_doc])*
        pub struct $batch<'a, $($param $(= $default)?),+>(
            pub(super) $crate::engine::Draft<'a, $contents>,
        );

        $crate::family::view_types!(@holder $guard<'_, $($param),+>, $view<$($param),+>, |guard| &guard.0);
        $crate::family::view_types!(@holder $snapshot<$($param),+>, $view<$($param),+>, |snapshot| &snapshot.0);
        $crate::family::view_types!(@holder $batch<'_, $($param),+>, $view<$($param),+>, |batch| batch.0.version());

        impl<$($param),+> Clone for $snapshot<$($param),+> {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }

        impl<$($param),+> $view<$($param),+> {
            #[doc = concat!("The table's [`revision`](crate::", stringify!($table), "::revision) at this instant.")]
            /// In a batch, it is the one that the batch began from. O(1).
            pub fn revision(&self) -> u64 {
                self.0.revision()
            }
        }
    };
    (@holder $holder:ty, $view:ident<$($param:ident),+>, |$this:ident| $held:expr) => {
        impl<$($param),+> std::ops::Deref for $holder {
            type Target = $view<$($param),+>;

            #[inline(always)]
            fn deref(&self) -> &Self::Target {
                let $this = self;
                $view::of($held)
            }
        }

        impl<'v, $($param),+> IntoIterator for &'v $holder
        where
            &'v $view<$($param),+>: IntoIterator,
        {
            type Item = <&'v $view<$($param),+> as IntoIterator>::Item;
            type IntoIter = <&'v $view<$($param),+> as IntoIterator>::IntoIter;

            #[inline]
            fn into_iter(self) -> Self::IntoIter {
                IntoIterator::into_iter(&**self)
            }
        }

        $crate::family::traits_of_view!($holder, $view<$($param),+>, |holder| holder);
    };
}
pub(crate) use view_types;
