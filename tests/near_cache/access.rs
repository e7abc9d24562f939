//! Addresses, users, and kinds of server.

use std::time::Duration;

use crate::servers::process::free_port;
use crate::servers::redis::Redis;
use crate::support::*;

const SECRET: &str = "open-sesame";

#[test]
fn bad_settings_are_refused() {
    let url = format!("redis://127.0.0.1:{}", free_port());
    assert!(settings("not a URL").build().is_err());
    assert!(settings(&url).lease(Duration::ZERO).build().is_err());
    assert!(settings(&url).timeout(Duration::ZERO).build().is_err());
    let endless = settings(&url).lease(Duration::MAX).timeout(Duration::MAX);
    assert!(!endless.build().unwrap().status().coherent);
}

#[test]
fn an_ordinary_user_can_cache_and_a_refusal_is_an_error() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    let rights = documented_rights();
    server.run(&format!("ACL SETUSER me on >{SECRET} {rights}"));
    let port = server.port;
    let as_me = |password: &str| settings(&format!("redis://me:{password}@127.0.0.1:{port}"));
    let client = as_me(SECRET).build().unwrap();
    wait_for_local(&client, "colour", None);
    server.run("SET app:colour red");
    wait_for_local(&client, "colour", Some("red"));

    let wrong = as_me(&format!("{SECRET}!")).build().unwrap_err();
    let shown = format!("{wrong} {wrong:?} {client:?} {:?}", as_me(SECRET));
    assert!(!shown.contains(SECRET), "{shown}");

    for command in ["ping", "client|tracking"] {
        server.run(&format!("ACL SETUSER me {rights} -{command}"));
        let error = as_me(SECRET).build().unwrap_err().to_string();
        assert!(error.contains(command), "{error}");
    }
    server.run("ACL SETUSER me -ping");
    assert!(wait_for_failure(&client).contains("ping"));
    assert_reads(&client, "colour", Some("red"));
}

#[test]
fn the_documented_rights_are_enough_for_a_url_with_a_database() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    server.run(&format!(
        "ACL SETUSER me on >{SECRET} {}",
        documented_rights()
    ));
    let url = format!("redis://me:{SECRET}@127.0.0.1:{}/3", server.port);
    let client = settings(&url).build().unwrap();
    client.set("colour", "red").unwrap();
    assert!(!server.query::<bool>("EXISTS app:colour"));
    server.run("SELECT 3");
    assert_eq!(server.query::<String>("GETSET app:colour green"), "red");
    wait_for_local(&client, "colour", Some("green"));
    client.delete("colour").unwrap();
    assert!(server.query::<Vec<redis::Value>>("ACL LOG").is_empty());

    server.run("ACL SETUSER me -select");
    let error = settings(&url).build().unwrap_err().to_string();
    assert!(error.contains("select"), "{error}");
}

#[test]
fn a_cluster_node_and_a_sentinel_are_refused_by_name() {
    for (flags, name) in [
        (&["--cluster-enabled", "yes"][..], "Cluster node"),
        (&["--sentinel"], "Sentinel"),
    ] {
        let Some(server) = Redis::start_with(flags) else {
            return;
        };
        for database in ["", "/1"] {
            let error = settings(&(server.url() + database)).build().unwrap_err();
            assert!(error.to_string().contains(name), "{error}");
        }
    }
}
