//! One process of a fleet that shares a Valkey or Redis server, with the hot keys cached locally.
//!
//! Start a server, run this in two terminals, and `set` a key in one after a `get` in the other:
//!
//! ```text
//! redis-server --bind 127.0.0.1 --port 6390 --save ""
//! cargo run --example near_cache -- redis://127.0.0.1:6390
//! ```

use std::error::Error;
use std::process::ExitCode;

use hotroot::fleet::NearCache;

const COMMANDS: &str = "commands: get KEY | set KEY VALUE | del KEY | stats";

fn main() -> ExitCode {
    let Some(url) = std::env::args().nth(1) else {
        eprintln!("usage: near_cache redis://HOST:PORT");
        return ExitCode::from(2);
    };
    match serve(&url) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("near_cache: {error}");
            ExitCode::FAILURE
        }
    }
}

fn serve(url: &str) -> Result<(), Box<dyn Error>> {
    let cache = NearCache::builder(url).prefix("demo:").build()?;
    if let Some(error) = cache.status().error {
        eprintln!("caching is off until the server can be tracked: {error}");
    }
    eprintln!("{COMMANDS}");
    for line in std::io::stdin().lines() {
        match execute(&cache, line?.trim()) {
            Ok(reply) => println!("{reply}"),
            Err(error) => println!("error: {error}"),
        }
    }
    Ok(())
}

fn execute(cache: &NearCache, line: &str) -> Result<String, Box<dyn Error>> {
    Ok(match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
        ["get", key] => cache
            .get(key)?
            .unwrap_or_else(|| "(no such key)".to_owned()),
        ["set", key, value] => cache.set(key, value).map(|()| "ok".to_owned())?,
        ["del", key] => cache.delete(key).map(|()| "ok".to_owned())?,
        ["stats"] => {
            let (stats, coherent) = (cache.stats(), cache.status().coherent);
            format!(
                "{} local hits, {} loads, coherent: {coherent}",
                stats.hits, stats.loads
            )
        }
        _ => COMMANDS.to_owned(),
    })
}
