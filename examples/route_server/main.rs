//! A longest-prefix-match service on a [`RouteTable`](hotroot::RouteTable).
//!
//! ```text
//! cargo run --release --example route_server -- [--port PORT] [FILE]
//! cargo run --release --features etcd --example route_server -- --etcd URL,URL [--etcd-prefix P]
//! ```
//!
//! `FILE` holds one `prefix<TAB>value` a line; without it the server makes a small table. It
//! listens on 127.0.0.1, on port 8080 by default or on any free one with `--port 0`, and prints
//! its address. Ctrl-C or SIGTERM stops it once the requests in flight are answered.
//!
//! ```text
//! curl localhost:8080/lookup/10.1.2.3                      # the longest match, or 404
//! curl localhost:8080/routes/10.1.2.0/24 -X PUT -d lab     # announce
//! curl localhost:8080/routes/10.1.2.0/24 -X DELETE         # withdraw
//! curl localhost:8080/reload -X POST                       # replace all routes with FILE's
//! curl localhost:8080/hot                                  # the hottest routes
//! curl localhost:8080/metrics                              # Prometheus text
//! ```
//!
//! Announcements last until the next reload. To change `FILE`, write a new one and rename it over
//! the old. A reload takes the file as whole, so its writer must have finished.
//! A value is one line of at most 4,096 bytes. Bits of a prefix past its length are dropped,
//! and the reply says so. A client has 10 s to send a request's head, and 10 s for its body.
//!
//! With `--etcd`, the routes are etcd's keys under `/routes/`, such as `/routes/10.1.2.0/24`, and
//! can be changed only there. `docs/fleet.md` has more.
//!
//! Nothing is authenticated, so add that before you listen on another address.

mod connections;
#[cfg(feature = "etcd")]
mod etcd;
mod route_file;
mod service;

use std::error::Error;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, io};

use hotroot::RouteTable;
use tokio::net::TcpListener;

use route_file::Value;
use service::Source;

const USAGE: &str =
    "usage: route_server [--port PORT] [FILE | --etcd URL[,URL...] [--etcd-prefix PREFIX]]";

#[tokio::main]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::from(2)
        }
    }
}

async fn run() -> Result<(), Box<dyn Error>> {
    let arguments = Arguments::parse().ok_or(USAGE)?;
    // Loading blocks, but nothing else is running yet.
    let (routes, source) = arguments.load()?;
    let router = service::router(routes, source);

    let (port, stop_signal) = (arguments.port, stop_signal()?);
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .await
        .map_err(|error| format!("cannot listen on port {port}: {error}; try --port 0"))?;
    println!("listening on http://{}", listener.local_addr()?);
    connections::serve(listener, router, stop_signal).await;
    Ok(())
}

#[derive(Default)]
struct Arguments {
    port: u16,
    file: Option<PathBuf>,
    etcd: Option<String>,
    etcd_prefix: Option<String>,
}

impl Arguments {
    fn parse() -> Option<Self> {
        let mut parsed = Self {
            port: 8080,
            ..Self::default()
        };
        let mut arguments = env::args_os().skip(1);
        while let Some(argument) = arguments.next() {
            let mut value = || arguments.next()?.into_string().ok();
            if argument == "--port" {
                parsed.port = value()?.parse().ok()?;
            } else if argument == "--etcd" {
                parsed.etcd = Some(value()?);
            } else if argument == "--etcd-prefix" {
                parsed.etcd_prefix = Some(value()?);
            } else if parsed.file.is_none() && !argument.as_encoded_bytes().starts_with(b"-") {
                parsed.file = Some(argument.into());
            } else {
                return None;
            }
        }
        Some(parsed)
    }

    fn load(&self) -> Result<(RouteTable<Value>, Source), Box<dyn Error>> {
        match (&self.file, &self.etcd, &self.etcd_prefix) {
            (None, None, None) => Ok((route_file::sample().into_iter().collect(), Source::Sample)),
            (Some(file), None, None) => {
                let routes = route_file::read(file)?;
                eprint!("{}", route_file::host_bits_notes(&routes));
                let source = Source::File(file.clone().into());
                Ok((routes.into_iter().collect(), source))
            }
            #[cfg(feature = "etcd")]
            (None, Some(endpoints), prefix) => {
                let routes = RouteTable::new();
                let prefix = prefix.as_deref().unwrap_or("/routes/");
                let follower = etcd::follow(endpoints, prefix, &routes)?;
                Ok((routes, Source::Etcd(follower)))
            }
            #[cfg(not(feature = "etcd"))]
            (None, Some(_), _) => Err("--etcd needs a build with `--features etcd`".into()),
            _ => Err(USAGE.into()),
        }
    }
}

/// Takes over the signals now, so that one sent before the first poll is not fatal.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(windows)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}
