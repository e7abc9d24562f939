//! Runs the `hotroot` command as a user would.
#![cfg(feature = "cli")]

mod formats;
mod generated;
mod refusals;
mod run;
mod saved_files;
