//! A longest-prefix-match service on a [`RouteTable`](hotroot::RouteTable).
//!
//! ```text
//! cargo run --release --example route_server -- [--port PORT] [FILE]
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
//! Announcements last until the next reload. Nothing is authenticated, so add that before you
//! listen on another address.

mod route_file;
mod service;

use std::error::Error;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;
use std::{env, io};

use tokio::net::TcpListener;
use tokio::sync::oneshot;

const USAGE: &str = "usage: route_server [--port PORT] [FILE]";

/// How long a stalled client can hold up the shutdown.
const GRACE: Duration = Duration::from_secs(3);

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
    let (port, file) = arguments().ok_or(USAGE)?;
    let routes = match &file {
        Some(file) => route_file::read(file)?,
        None => route_file::sample(),
    };
    let router = service::router(routes.into_iter().collect(), file);

    let stop_signal = stop_signal()?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .await
        .map_err(|error| format!("cannot listen on port {port}: {error}; try --port 0"))?;
    println!("listening on http://{}", listener.local_addr()?);

    let (stop, stopped) = oneshot::channel::<()>();
    let server = axum::serve(listener, router).with_graceful_shutdown(async {
        stopped.await.ok();
    });
    let deadline = async {
        stop_signal.await;
        drop(stop);
        tokio::time::sleep(GRACE).await;
    };
    tokio::select! {
        result = server => result?,
        () = deadline => eprintln!("closing connections that are still open after {GRACE:?}"),
    }
    Ok(())
}

fn arguments() -> Option<(u16, Option<PathBuf>)> {
    let (mut port, mut file) = (8080, None);
    let mut arguments = env::args_os().skip(1);
    while let Some(argument) = arguments.next() {
        if argument == "--port" {
            port = arguments.next()?.to_str()?.parse().ok()?;
        } else if file.is_none() && !argument.as_encoded_bytes().starts_with(b"-") {
            file = Some(argument.into());
        } else {
            return None;
        }
    }
    Some((port, file))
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
