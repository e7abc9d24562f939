//! The HTTP handlers. A lookup never waits, so it runs on the async threads. Anything that may
//! wait for a writer or for the table's upkeep goes to the blocking pool.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use axum::Router;
use axum::extract::{DefaultBodyLimit, FromRequest, Path, Request, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{get, post, put};
use hotroot::{IpNet, RouteTable};
use tokio::time::timeout;

use crate::connections::REQUEST_TIMEOUT;
use crate::route_file::{self, MAX_VALUE_BYTES, Value, parse_prefix, parse_value};

const HOT_ROUTES: usize = 20;

/// Where the routes come from.
pub enum Source {
    Sample,
    /// Locked for a whole reload, so that an older read of the file never replaces a newer one.
    File(Mutex<PathBuf>),
    #[cfg(feature = "etcd")]
    Etcd(hotroot::fleet::Follower),
}

struct Service {
    routes: RouteTable<Value>,
    source: Source,
}

impl Service {
    /// A local change would make this server disagree with the others that follow etcd.
    fn check_writable(&self) -> Result<(), Refusal> {
        match self.source {
            Source::Sample | Source::File(_) => Ok(()),
            #[cfg(feature = "etcd")]
            Source::Etcd(_) => Err((
                StatusCode::CONFLICT,
                "this server follows etcd; change the routes there\n".to_owned(),
            )),
        }
    }
}

type Shared = State<Arc<Service>>;
type Refusal = (StatusCode, String);

pub fn router(routes: RouteTable<Value>, source: Source) -> Router {
    Router::new()
        .route("/lookup/{address}", get(lookup))
        .route("/routes/{*prefix}", put(announce).delete(withdraw))
        .route("/reload", post(reload))
        .route("/hot", get(hot))
        .route("/metrics", get(metrics))
        .layer(DefaultBodyLimit::max(MAX_VALUE_BYTES + "\r\n".len()))
        .with_state(Arc::new(Service { routes, source }))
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
    request: Request,
) -> Result<(StatusCode, String), Refusal> {
    service.check_writable()?;
    let prefix = parse_prefix(&prefix).map_err(bad_request)?;
    let value = parse_value(&read_body(request).await?).map_err(bad_request)?;
    match blocking(move || service.routes.insert(prefix, value)).await {
        Some(_) => Ok(changed(prefix)),
        None => Ok((StatusCode::CREATED, changed(prefix).1)),
    }
}

async fn withdraw(
    State(service): Shared,
    Path(prefix): Path<String>,
) -> Result<(StatusCode, String), Refusal> {
    service.check_writable()?;
    let prefix = parse_prefix(&prefix).map_err(bad_request)?;
    match blocking(move || service.routes.remove(prefix)).await {
        Some(_) => Ok(changed(prefix)),
        None => Err((
            StatusCode::NOT_FOUND,
            format!("{} is not announced\n", prefix.trunc()),
        )),
    }
}

/// The reply to a change. It has a body if the route is not the one that was written.
fn changed(prefix: IpNet) -> (StatusCode, String) {
    match route_file::host_bits_note(prefix) {
        Some(note) => (StatusCode::OK, note),
        None => (StatusCode::NO_CONTENT, String::new()),
    }
}

async fn read_body(request: Request) -> Result<String, Refusal> {
    match timeout(REQUEST_TIMEOUT, String::from_request(request, &())).await {
        Ok(Ok(body)) => Ok(body),
        Ok(Err(fault)) if fault.status() == StatusCode::PAYLOAD_TOO_LARGE => {
            Err((fault.status(), route_file::too_long() + "\n"))
        }
        Ok(Err(fault)) => Err(bad_request(fault.body_text())),
        Err(_) => Err((
            StatusCode::REQUEST_TIMEOUT,
            format!("the value did not arrive within {REQUEST_TIMEOUT:?}\n"),
        )),
    }
}

/// Parses the whole file and then swaps it in: a lookup sees the old table or the new one.
async fn reload(State(service): Shared) -> Result<String, Refusal> {
    service.check_writable()?;
    blocking(move || {
        let Source::File(file) = &service.source else {
            return Err((StatusCode::CONFLICT, "started without a file\n".to_owned()));
        };
        let file = file.lock().unwrap_or_else(PoisonError::into_inner);
        let routes = route_file::read(&file).map_err(|fault| {
            (
                StatusCode::UNPROCESSABLE_ENTITY,
                format!("{fault}; kept the old table\n"),
            )
        })?;
        let notes = route_file::host_bits_notes(&routes);
        service.routes.replace_all(routes);
        Ok(format!("serving {} routes\n{notes}", service.routes.len()))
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
    let followed: Vec<_> = match &service.source {
        Source::Sample | Source::File(_) => Vec::new(),
        #[cfg(feature = "etcd")]
        Source::Etcd(follower) => crate::etcd::metrics(follower).into(),
    };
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
    let text = metrics
        .into_iter()
        .chain(followed)
        .map(|(name, kind, help, value)| {
            let name = format!("route_server_{name}");
            format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n")
        });
    (
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4")],
        text.collect::<String>(),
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
