//! Certificates as people make them.

use std::fs;
use std::process::Command;

use hotroot::fleet::Etcd;
use hotroot::fleet::EtcdErrorKind::{Denied, Settings, Unreachable};
use tempfile::TempDir;

use crate::access::{SECRET, add_reader, assert_refused};
use crate::servers::etcd::Cluster;
use crate::servers::process::{DEADLINE, find, free_port};
use crate::support::*;

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
const FOR_LOOPBACK: &str = "-addext subjectAltName=IP:127.0.0.1";

/// A folder of files `NAME.pem` and `NAME.key`. It starts with `ca`, and a `server` that it signed.
pub struct Certificates(TempDir);

impl Certificates {
    /// `None` if the test is to be skipped.
    pub fn new() -> Option<Self> {
        find(&["openssl"])?;
        let files = Self(TempDir::new().unwrap());
        files.self_sign("ca", "");
        files.issue("server", "/O=server");
        Some(files)
    }

    fn openssl(&self, arguments: &str) -> String {
        let mut openssl = Command::new("openssl");
        openssl.args(arguments.split_whitespace());
        let output = openssl.current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn self_sign(&self, name: &str, options: &str) {
        self.openssl(&format!(
            "req -x509 {NEW_KEY} -subj /O={name} -keyout {name}.key -out {name}.pem {options}"
        ));
    }

    fn issue(&self, name: &str, subject: &str) {
        self.openssl(&format!(
            "req -x509 {NEW_KEY} -subj {subject} -keyout {name}.key -out {name}.pem \
             -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE {FOR_LOOPBACK}"
        ));
    }

    pub fn path(&self, file: &str) -> String {
        self.0.path().join(file).display().to_string()
    }

    fn read(&self, file: &str) -> Vec<u8> {
        fs::read(self.path(file)).unwrap()
    }

    /// A member that presents the certificate `name`, and its `https` endpoint.
    pub fn serve(&self, name: &str, flags: &[&str]) -> Option<(Cluster, String)> {
        let [certificate, key] = [("cert", "pem"), ("key", "key")]
            .map(|(flag, kind)| format!("--{flag}-file={}.{kind}", self.path(name)));
        serve_tls(&[&[&*certificate, &*key], flags].concat())
    }

    fn serve_known_clients(&self) -> Option<(Cluster, String)> {
        let authority = format!("--trusted-ca-file={}", self.path("ca.pem"));
        self.serve("server", &[&authority, "--client-cert-auth"])
    }

    fn present(&self, etcd: &Etcd, name: &str, key: &str) -> Etcd {
        let [chain, key] = [format!("{name}.pem"), key.to_owned()].map(|file| self.read(&file));
        etcd.clone().client_certificate(chain, key)
    }
}

/// The test's own client writes to a plain port.
fn serve_tls(flags: &[&str]) -> Option<(Cluster, String)> {
    let endpoint = format!("https://127.0.0.1:{}", free_port());
    let listen = format!("--listen-client-urls=http://127.0.0.1:{{port}},{endpoint}");
    let cluster = Cluster::start_with(1, &[&[&*listen], flags].concat())?;
    Some((cluster, endpoint))
}

fn patient(endpoint: &str) -> Etcd {
    Etcd::new([endpoint]).timeout(DEADLINE)
}

#[track_caller]
fn assert_follows(etcd: Etcd, cluster: &Cluster) {
    cluster.client.put("/t/a", "1");
    let (table, follower) = try_follow(etcd).unwrap();
    assert_eq!(table.get("a"), Some(1));
    catch_up(&follower, cluster.client.put("/t/a", "2"));
    assert_eq!((table.get("a"), follower.status().loads), (Some(2), 1));
}

#[test]
fn tls_checks_both_ends() {
    let Some(files) = Certificates::new() else {
        return;
    };
    files.self_sign("other-ca", "");
    files.issue("client", "/O=client");
    files.issue("named", "/CN=me");
    let Some((mut cluster, endpoint)) = files.serve_known_clients() else {
        return;
    };
    add_reader(&mut cluster);

    let anonymous = patient(&endpoint).user("me", SECRET);
    let trusting = anonymous.clone().ca_certificate(files.read("ca.pem"));
    assert_follows(files.present(&trusting, "client", "client.key"), &cluster);

    let distrustful = anonymous.clone().ca_certificate(files.read("other-ca.pem"));
    for (etcd, name, key, kind, words) in [
        (
            &anonymous,
            "client",
            "client.key",
            Unreachable,
            "Etcd::ca_certificate",
        ),
        (
            &distrustful,
            "client",
            "client.key",
            Unreachable,
            "UnknownIssuer",
        ),
        (&trusting, "client", "server.key", Settings, "with its key"),
        (&trusting, "client", "client.pem", Settings, "private key"),
        (
            &trusting,
            "named",
            "named.key",
            Denied,
            "common name; use one without",
        ),
    ] {
        assert_refused(files.present(etcd, name, key), kind, words);
    }
    assert_refused(trusting, Unreachable, &endpoint);
}

#[test]
fn a_version_1_client_certificate_works() {
    let Some(files) = Certificates::new() else {
        return;
    };
    files.openssl(&format!(
        "req {NEW_KEY} -subj /CN=old -keyout old.key -out old.csr"
    ));
    files.openssl("x509 -req -in old.csr -CA ca.pem -CAkey ca.key -out old.pem");
    let is_old = || {
        files
            .openssl("x509 -in old.pem -text")
            .contains("Version: 1")
    };
    if !is_old() {
        // From version 3.2, OpenSSL makes one only on request.
        files.openssl(&format!(
            "req -x509v1 -config /dev/null {NEW_KEY} -subj /CN=old -keyout old.key -out old.pem \
             -CA ca.pem -CAkey ca.key"
        ));
    }
    assert!(is_old());
    let Some((cluster, endpoint)) = files.serve_known_clients() else {
        return;
    };
    let etcd = patient(&endpoint).ca_certificate(files.read("ca.pem"));
    assert_follows(files.present(&etcd, "old", "old.key"), &cluster);
    assert_refused(
        files.present(&etcd, "old", "ca.key"),
        Settings,
        "with its key",
    );
}

#[test]
fn a_self_signed_certificate_is_its_own_authority_and_no_other_is() {
    let Some(files) = Certificates::new() else {
        return;
    };
    files.self_sign("own", FOR_LOOPBACK);
    files.self_sign("twin", &format!("{FOR_LOOPBACK} -subj /O=own"));
    files.self_sign("misnamed", "-addext subjectAltName=DNS:etcd.invalid");
    files.openssl("x509 -in own.pem -signkey own.key -days -1 -out expired.pem");
    fs::copy(files.path("own.key"), files.path("expired.key")).unwrap();
    let trusting = |endpoint: &str, name: &str| {
        patient(endpoint).ca_certificate(files.read(&format!("{name}.pem")))
    };

    let Some((cluster, endpoint)) = files.serve("own", &[]) else {
        return;
    };
    assert_follows(trusting(&endpoint, "own"), &cluster);
    for etcd in [trusting(&endpoint, "twin"), patient(&endpoint)] {
        assert_refused(etcd, Unreachable, "Etcd::ca_certificate");
    }
    for (name, words) in [("misnamed", "not valid for name"), ("expired", "xpired")] {
        let (_cluster, endpoint) = files.serve(name, &[]).unwrap();
        assert_refused(trusting(&endpoint, name), Unreachable, words);
    }
}

#[test]
fn auto_tls_is_explained() {
    let Some((_cluster, endpoint)) = serve_tls(&["--auto-tls"]) else {
        return;
    };
    for words in ["--auto-tls", "--cert-file"] {
        assert_refused(patient(&endpoint), Unreachable, words);
    }
}
