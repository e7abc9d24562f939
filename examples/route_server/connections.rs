//! Accepts connections and serves each with hyper. `axum::serve` would, but it has no timeouts.

use std::pin::pin;
use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::timeout;

/// How long a client may take over a request's head, and again over its body. A connection that is
/// idle for as long is closed.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a stalled client can hold up the shutdown.
const GRACE: Duration = Duration::from_secs(3);

/// Serves until `stop_signal`, and then lets the requests in flight finish.
pub async fn serve(mut listener: TcpListener, router: Router, stop_signal: impl Future) {
    let stop = watch::Sender::new(());
    let mut stop_signal = pin!(stop_signal);
    loop {
        tokio::select! {
            // axum's `accept` waits out errors, such as a lack of file descriptors.
            (stream, _) = Listener::accept(&mut listener) => {
                tokio::spawn(serve_connection(stream, router.clone(), stop.subscribe()));
            }
            _ = &mut stop_signal => break,
        }
    }
    drop(listener);
    stop.send_replace(());
    if timeout(GRACE, stop.closed()).await.is_err() {
        eprintln!("closing connections that are still open after {GRACE:?}");
    }
}

async fn serve_connection(stream: TcpStream, router: Router, mut stop: watch::Receiver<()>) {
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIMEOUT)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    let mut connection = pin!(connection);
    // An error concerns this client alone, who has been told or has gone.
    tokio::select! {
        _ = &mut connection => {}
        _ = stop.changed() => {
            connection.as_mut().graceful_shutdown();
            connection.await.ok();
        }
    }
}
