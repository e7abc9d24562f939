//! The HTTP handlers. A lookup never waits, so it runs on the async threads. Anything that may
//! wait for a writer or for the table's upkeep goes to the blocking pool.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{get, post, put};
use hotroot::RouteTable;

use crate::route_file::{self, Value, parse_prefix, parse_value};

const HOT_ROUTES: usize = 20;

struct Service {
    routes: RouteTable<Value>,
    /// Locked for a whole reload, so that an older read of the file never replaces a newer one.
    file: Option<Mutex<PathBuf>>,
}

type Shared = State<Arc<Service>>;
type Refusal = (StatusCode, String);

pub fn router(routes: RouteTable<Value>, file: Option<PathBuf>) -> Router {
    let file = file.map(Mutex::new);
    Router::new()
        .route("/lookup/{address}", get(lookup))
        .route("/routes/{*prefix}", put(announce).delete(withdraw))
        .route("/reload", post(reload))
        .route("/hot", get(hot))
        .route("/metrics", get(metrics))
        .with_state(Arc::new(Service { routes, file }))
}

async fn lookup(State(service): Shared, Path(address): Path<String>) -> Result<String, Refusal> {
    let invalid = |_| bad_request(format!("{address:?} is not an IPv4 or IPv6 address"));
    let address: IpAddr = address.parse().map_err(invalid)?;
    match service.routes.lookup(address) {
        Some((prefix, value)) => Ok(format!("{prefix}\t{value}\n")),
        None => Err((StatusCode::NOT_FOUND, format!("no route to {address}\n"))),
    }
}

async fn announce(
    State(service): Shared,
    Path(prefix): Path<String>,
    body: String,
) -> Result<StatusCode, Refusal> {
    let prefix = parse_prefix(&prefix).map_err(bad_request)?;
    let value = parse_value(&body).map_err(bad_request)?;
    match blocking(move || service.routes.insert(prefix, value)).await {
        Some(_) => Ok(StatusCode::NO_CONTENT),
        None => Ok(StatusCode::CREATED),
    }
}

async fn withdraw(
    State(service): Shared,
    Path(prefix): Path<String>,
) -> Result<StatusCode, Refusal> {
    let prefix = parse_prefix(&prefix).map_err(bad_request)?;
    match blocking(move || service.routes.remove(prefix)).await {
        Some(_) => Ok(StatusCode::NO_CONTENT),
        None => Err((
            StatusCode::NOT_FOUND,
            format!("{prefix} is not announced\n"),
        )),
    }
}

/// Parses the whole file and then swaps it in: a lookup sees the old table or the new one.
async fn reload(State(service): Shared) -> Result<String, Refusal> {
    blocking(move || {
        let Some(file) = &service.file else {
            return Err((StatusCode::CONFLICT, "started without a file\n".to_owned()));
        };
        let file = file.lock().unwrap_or_else(PoisonError::into_inner);
        let routes = route_file::read(&file).map_err(|fault| {
            (
                StatusCode::UNPROCESSABLE_ENTITY,
                format!("{fault}; kept the old table\n"),
            )
        })?;
        service.routes.replace_all(routes);
        Ok(format!("serving {} routes\n", service.routes.len()))
    })
    .await
}

async fn hot(State(service): Shared) -> String {
    let hottest = blocking(move || {
        // Counts the latest lookups too, which the worker may not have reached yet.
        service.routes.maintain();
        service.routes.hot_routes(HOT_ROUTES)
    });
    let line = |(prefix, lookups)| format!("{prefix}\t{lookups}\n");
    hottest.await.into_iter().map(line).collect()
}

async fn metrics(State(service): Shared) -> impl IntoResponse {
    let (routes, stats) = blocking(move || (service.routes.len(), service.routes.stats())).await;
    let metrics = [
        ("routes", "gauge", "Routes in the table.", routes as u64),
        ("lookups_total", "counter", "Lookups.", stats.reads),
        (
            "front_hits_total",
            "counter",
            "Lookups answered by the hot front.",
            stats.front_hits,
        ),
        (
            "front_entries",
            "gauge",
            "Entries in the hot front.",
            stats.front_len as u64,
        ),
        (
            "memory_bytes",
            "gauge",
            "Estimated size of the table.",
            stats.memory_bytes as u64,
        ),
    ];
    let text = metrics.map(|(name, kind, help, value)| {
        let name = format!("route_server_{name}");
        format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n")
    });
    (
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4")],
        text.concat(),
    )
}

fn bad_request(fault: String) -> Refusal {
    (StatusCode::BAD_REQUEST, fault + "\n")
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work)
        .await
        .expect("a handler panicked")
}
