//! Runs the `hotroot` command as a user would.
#![cfg(feature = "cli")]

mod formats;
mod generated;
mod real_shapes;
mod records;
mod refusals;
mod replay;
mod run;
mod saved_files;
mod tune;
