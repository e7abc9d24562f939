//! Picks a backend by host name and path, as a reverse proxy does, with `longest_prefix`.
//!
//! The most specific host that has a matching path wins, and then the longest path. `*.example.com`
//! covers every name below `example.com`, and `*` covers all. Only whole labels and segments match.

use hotroot::AdaptiveMap;

type Backend = &'static str;

/// A route's key is its host's key and then its path's: `com.example.www.|/api/`.
#[derive(Clone, Default)]
struct Router(AdaptiveMap<String, Backend>);

/// The labels from the top down, each with a dot after it, so that a domain is a prefix of the names
/// below it: `www.Example.com` is `com.example.www.`.
fn reversed(host: &str) -> String {
    let labels = host.rsplit('.').filter(|label| !label.is_empty());
    labels
        .map(|label| label.to_ascii_lowercase() + ".")
        .collect()
}

/// The slash at the end keeps `/api` from matching `/apiary`.
fn route_key(host: &str, path: &str) -> String {
    format!("{host}|{}/", path.trim_end_matches('/'))
}

impl Router {
    fn add(&self, host: &str, path: &str, backend: Backend) {
        self.0.insert(route_key(&reversed(host), path), backend);
    }

    /// Removes all the routes of a host at once, and says how many there were.
    fn remove_host(&self, host: &str) -> usize {
        let prefix = reversed(host) + "|";
        self.0.batch(|routes| routes.remove_prefix(&prefix))
    }

    /// `host` has no port, and `path` is normalised and has no query string.
    fn route(&self, host: &str, path: &str) -> Option<Backend> {
        // A client could otherwise pass off part of its host as a path.
        if host.contains('|') {
            return None;
        }
        let host = reversed(host);
        // `com.example.www.`, then `com.example.*.`, `com.*.` and `*.`.
        let labels = host.rmatch_indices('.').skip(1).map(|(dot, _)| dot + 1);
        let wildcards = labels
            .chain([0])
            .map(|label| format!("{}*.", &host[..label]));
        // One view, so that the request sees the routes of one instant.
        let routes = self.0.view();
        let mut hosts = std::iter::once(host.clone()).chain(wildcards);
        hosts.find_map(|host| Some(*routes.longest_prefix(&route_key(&host, path))?.1))
    }
}

fn sample() -> Router {
    let router = Router::default();
    router.add("*", "/health", "probe");
    router.add("example.com", "/", "site");
    router.add("example.com", "/api", "api");
    router.add("example.com", "/api/v2/", "api v2");
    router.add("*.example.com", "/", "tenants");
    router.add("shop.example.com", "/cart", "cart");
    router
}

fn main() {
    let router = sample();
    let show = |host, path| println!("{host}{path} -> {:?}", router.route(host, path));
    show("example.com", "/api/v2/users");
    show("example.com", "/apiary");
    show("shop.example.com", "/cart/7");
    show("other.org", "/");

    println!("removed {} route", router.remove_host("shop.example.com"));
    show("shop.example.com", "/cart/7");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_host_wins_and_then_the_longest_path() {
        let router = sample();
        for (host, path, backend) in [
            ("example.com", "/", Some("site")),
            ("example.com", "/api", Some("api")),
            ("example.com", "/api/v1/users", Some("api")),
            ("EXAMPLE.com.", "/api/v2", Some("api v2")),
            ("example.com", "/api/v22", Some("api")),
            ("example.com", "/apiary", Some("site")),
            ("example.com", "/health", Some("site")),
            ("shop.example.com", "/cart/7", Some("cart")),
            ("shop.example.com", "/api", Some("tenants")),
            ("eu.shop.example.com", "/cart", Some("tenants")),
            ("notexample.com", "/", None),
            ("example.com.evil.org", "/", None),
            ("|/api/.example.com", "/", None),
            ("other.org", "/health/live", Some("probe")),
            ("", "/health", Some("probe")),
            ("", "", None),
        ] {
            assert_eq!(router.route(host, path), backend, "{host} {path}");
        }
    }

    #[test]
    fn removing_a_host_leaves_the_names_below_it() {
        let router = sample();
        assert_eq!(router.remove_host("example.com"), 3);
        assert_eq!(router.route("example.com", "/api"), None);
        assert_eq!(router.route("shop.example.com", "/cart"), Some("cart"));
    }
}
