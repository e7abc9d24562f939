//! What the map, the range map and the route table have in common, written once.
//!
//! These are macros, and not a generic table, so that each type keeps its own name, parameters and page of
//! documentation. A table is a struct with an `engine`. It writes its own lookups, its writes, and the
//! standard traits of its view, and gets the rest from here.

mod builder;
mod methods;
mod traits;
mod views;

pub(crate) use builder::builder_type;
pub(crate) use methods::{read_methods, write_methods};
pub(crate) use traits::{table_traits, traits_of_view};
pub(crate) use views::view_types;
