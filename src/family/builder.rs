//! A table's builder.

/// Declares a builder, and the table's `builder` method. `settings` is the argument of
/// [`setting_methods`](crate::engine::settings::setting_methods), any fields in braces are this builder's
/// own, and `start` makes the table once the settings have been checked.
macro_rules! builder_type {
    (
        $(#[$doc:meta])*
        $name:ident<$($param:ident),+ $(; $last:ident = $default:ty)?> { $($field:ident: $type:ty),* },
        settings: $settings:ident,
        builds: $table:ident where [$($bounds:tt)+],
        start: |$builder:ident| $start:expr,
    ) => {
        $(#[$doc])*
        #[must_use = "a builder does nothing until `build` is called"]
        pub struct $name<$($param),+ $(, $last = $default)?> {
            settings: $crate::engine::settings::Settings,
            $($field: $type,)*
            builds: std::marker::PhantomData<fn() -> ($($param,)+ $($last)?)>,
        }

        impl<$($param),+> $table<$($param),+> {
            /// Starts from the default settings.
            pub fn builder() -> $name<$($param),+> {
                $name::default()
            }
        }

        impl<$($param),+ $(, $last)?> $name<$($param),+ $(, $last)?> {
            $crate::engine::settings::setting_methods!($settings);

            /// Makes an empty table, and starts its worker if that is not running. To load many entries at
            #[doc = concat!("once, follow it with [`replace_all`](", stringify!($table), "::replace_all).")]
            ///
            /// # Errors
            ///
            /// If a setting is out of range. A worker that cannot start is no error: writers then do its job.
            pub fn build(self) -> Result<$table<$($param),+ $(, $last)?>, $crate::BuildError>
            where
                $($bounds)+
            {
                self.settings.check()?;
                let $builder = self;
                Ok($start)
            }
        }

        impl<$($param),+> Default for $name<$($param),+> {
            fn default() -> Self {
                Self {
                    settings: Default::default(),
                    $($field: Default::default(),)*
                    builds: std::marker::PhantomData,
                }
            }
        }

        impl<$($param),+ $(, $last)?> Clone for $name<$($param),+ $(, $last)?> {
            fn clone(&self) -> Self {
                Self {
                    settings: self.settings.clone(),
                    $($field: self.$field.clone(),)*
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
