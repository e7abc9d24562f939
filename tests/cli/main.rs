//! Runs the `hotroot` command as a user would.
#![cfg(feature = "cli")]

mod formats;
mod generated;
mod refusals;
mod replay;
mod run;
mod saved_files;
mod tune;
