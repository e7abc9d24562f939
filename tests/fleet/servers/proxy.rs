//! A network between a client and a server, which a test can break.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq)]
pub enum Network {
    Working,
    /// Nothing passes, and nothing is closed.
    Silent,
    /// As `Silent`, for etcd's watches alone.
    SilentForWatches,
    /// Replies come in two halves, with this long between them.
    Halting(Duration),
    /// A request that holds these bytes reaches the server, but its reply and its connection are lost.
    LosingReplyTo(&'static [u8]),
}

pub struct Proxy {
    pub port: u16,
    network: Arc<Mutex<Network>>,
    server_port: Arc<AtomicU16>,
    requests: Arc<AtomicUsize>,
}

impl Proxy {
    pub fn to(server_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let network = Arc::new(Mutex::new(Network::Working));
        let shared = Arc::downgrade(&network);
        let (server_port, requests) = (Arc::new(AtomicU16::new(server_port)), Arc::default());
        let (target, counter) = (Arc::clone(&server_port), Arc::clone(&requests));
        thread::spawn(move || {
            let is_wanted = |_: &TcpStream| shared.strong_count() > 0;
            for client in listener.incoming().flatten().take_while(is_wanted) {
                let Ok(server) = TcpStream::connect(("127.0.0.1", target.load(Ordering::Relaxed)))
                else {
                    continue;
                };
                let link = Arc::new(Link {
                    client,
                    server,
                    network: shared.clone(),
                    is_watch: AtomicBool::new(false),
                    loses_reply: AtomicBool::new(false),
                    requests: Arc::clone(&counter),
                });
                let back = Arc::clone(&link);
                thread::spawn(move || link.carry(&link.client, &link.server));
                thread::spawn(move || back.carry(&back.server, &back.client));
            }
        });
        Self {
            port,
            network,
            server_port,
            requests,
        }
    }

    /// Sends new connections to another server, as a change of DNS would. Open ones stay.
    pub fn lead_to(&self, server_port: u16) {
        self.server_port.store(server_port, Ordering::Relaxed);
    }

    /// How many HTTP requests have passed.
    pub fn requests(&self) -> usize {
        self.requests.load(Ordering::Relaxed)
    }

    pub fn set(&self, network: Network) {
        *self.network.lock().unwrap() = network;
    }
}

struct Link {
    client: TcpStream,
    server: TcpStream,
    network: Weak<Mutex<Network>>,
    is_watch: AtomicBool,
    loses_reply: AtomicBool,
    requests: Arc<AtomicUsize>,
}

impl Link {
    fn carry(&self, mut from: &TcpStream, mut to: &TcpStream) {
        to.set_nodelay(true).ok();
        let is_reply = std::ptr::eq(from, &self.server);
        let mut buffer = [0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if buffer.starts_with(b"POST /v3/watch") {
                self.is_watch.store(true, Ordering::Relaxed);
            }
            if buffer.starts_with(b"POST ") {
                self.requests.fetch_add(1, Ordering::Relaxed);
            }
            if is_reply && self.loses_reply.load(Ordering::SeqCst) {
                break;
            }
            let (first, second) = buffer[..length].split_at(length / 2);
            let network = self.wait_until_open();
            if let Network::LosingReplyTo(bytes) = network
                && buffer[..length]
                    .windows(bytes.len())
                    .any(|part| part == bytes)
            {
                self.loses_reply.store(true, Ordering::SeqCst);
            }
            to.write_all(first).ok();
            if let (Network::Halting(pause), true) = (network, is_reply) {
                thread::sleep(pause);
            }
            to.write_all(second).ok();
        }
        self.wait_until_open();
        to.shutdown(Shutdown::Both).ok();
    }

    fn wait_until_open(&self) -> Network {
        loop {
            let shared = self.network.upgrade();
            match shared.map_or(Network::Working, |network| *network.lock().unwrap()) {
                Network::Silent => {}
                Network::SilentForWatches if self.is_watch.load(Ordering::Relaxed) => {}
                network => return network,
            }
            thread::sleep(Duration::from_millis(5));
        }
    }
}
