//! Makes a session's connections.
//!
//! ureq's own connector can't be given a rustls configuration, and it silently replaces a connection
//! that has closed. The new one could lead to a cluster that has been restored in the meantime.

use std::fmt;
use std::io::{self, Read, Write};
use std::sync::{Arc, OnceLock};

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use ureq::Error;
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, TcpConnector, Transport,
    TransportAdapter,
};

#[derive(Debug)]
pub(super) struct SessionConnector {
    /// `None` if every endpoint is `http`.
    pub(super) tls: Option<Arc<ClientConfig>>,
    /// Once the session has loaded from a cluster, no more connections are made.
    pub(super) loaded_from: Arc<OnceLock<u64>>,
}

impl Connector for SessionConnector {
    type Out = Box<dyn Transport>;

    fn connect(&self, to: &ConnectionDetails, _: Option<()>) -> Result<Option<Self::Out>, Error> {
        if self.loaded_from.get().is_some() {
            return Err(io::Error::other("the connection closed").into());
        }
        let tcp = TcpConnector::default().connect(to, None::<()>)?;
        let tcp: Self::Out = Box::new(tcp.ok_or(Error::ConnectionFailed)?);
        let Some(config) = self.tls.as_ref().filter(|_| to.needs_tls()) else {
            return Ok(Some(tcp));
        };
        let host = to.uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let mut tls = ClientConnection::new(Arc::clone(config), name).map_err(io::Error::other)?;
        let mut socket = TransportAdapter::new(tcp, Arc::clone(&to.current_time));
        socket.set_timeout(to.timeout);
        tls.complete_io(&mut socket)?;
        let buffers = LazyBuffers::new(
            to.config.input_buffer_size(),
            to.config.output_buffer_size(),
        );
        let stream = StreamOwned::new(tls, socket);
        Ok(Some(Box::new(TlsTransport { buffers, stream })))
    }
}

struct TlsTransport {
    buffers: LazyBuffers,
    stream: StreamOwned<ClientConnection, TransportAdapter>,
}

impl Transport for TlsTransport {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, length: usize, timeout: NextTimeout) -> Result<(), Error> {
        self.stream.sock.set_timeout(timeout);
        self.stream.write_all(&self.buffers.output()[..length])?;
        Ok(self.stream.flush()?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.stream.sock.set_timeout(timeout);
        let length = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(length);
        Ok(length != 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}

impl fmt::Debug for TlsTransport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsTransport").finish_non_exhaustive()
    }
}
