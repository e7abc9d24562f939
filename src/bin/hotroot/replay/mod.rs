//! `hotroot replay`: runs a trace through the map, a route table or a cache.

mod args;
mod cache;
mod map;
mod routes;
mod zipf;

pub use self::args::Args;
use crate::error::Result;

pub fn run(args: &Args) -> Result<()> {
    match (&args.trace, &args.routes, args.cache) {
        (None, ..) => map::built_in(args),
        (Some(trace), Some(routes), _) => routes::run(trace, routes, args),
        (Some(trace), _, Some(capacity)) => cache::run(trace, capacity, args),
        (Some(trace), None, None) => map::from_file(trace, args),
    }
}
